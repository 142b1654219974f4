package watchdog

import (
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// The host may be stopped just as a query begins, and on waking take its sample before the answer.
func TestARestAloneIsNoCommandTimeout(t *testing.T) {
	for name, c := range map[string]struct {
		nics    int
		command time.Duration
	}{
		"the defaults":    {1, Defaults().Command},
		"many NICs":       {250, Defaults().Command},
		"a short timeout": {1, 1500 * time.Millisecond},
	} {
		for _, answers := range []bool{true, false} {
			r := newTimedRig(t, true)
			r.dog.SetNICCount(c.nics)
			r.dog.cfg.Command, r.mute = c.command, true
			for !r.asked {
				r.play(hurry, func(*timedRig) {})
			}
			r.now = r.now.Add(time.Minute)
			if o := r.play(time.Second, func(*timedRig) {}); o.fatal != 0 {
				t.Errorf("%s: on waking: %s", name, o.cause.Detail)
			}
			o := r.play(time.Minute, func(r *timedRig) { r.mute = !answers })
			if timedOut := o.cause.Class == ereports.DeviceNoResponse; timedOut == answers {
				t.Errorf("%s, answers %v: got %+v", name, answers, o)
			}
		}
	}
}

func TestATrialOutlastsAStopOfTheHost(t *testing.T) {
	for _, works := range []bool{true, false} {
		trial, now := NewTrial(Defaults(), false), time.Unix(1e9, 0)
		s := nic.Sample{Present: true, Up: true, Carrier: true}
		var err error
		for i, done := 0, false; !done; i++ {
			var probe nic.Probe
			probe, done, err = trial.Observe(now, s)
			// A driver that works may reclaim a frame only when it is given the next.
			if probe != 0 && (!works || s.ProbeBacklog == 0) {
				s.ProbeBacklog++
			}
			now = now.Add(10 * time.Millisecond)
			if i == 0 {
				now = now.Add(time.Minute)
			}
		}
		if (err == nil) != works {
			t.Errorf("works %v: got %v", works, err)
		}
	}
}
