package watchdog

import (
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

func losing(r *rig) {
	r.s.RxDropped += 40
	r.s.RxMissed += 40
}

func relinks(r *rig) { r.s.LinkChanges += 2 }

// silenceAfter returns the first finding in a long silence that is more than Possible.
func silenceAfter(each func(*rig)) ([]Finding, time.Duration) {
	r := newRig(Defaults(), 1, true)
	r.run(5*time.Second, flowing)
	r.patient = true
	return r.run(5*time.Minute, then(nobodyHome, each))
}

func TestWhatAddsNothingToASilence(t *testing.T) {
	fatalAER := func(r *rig) { r.s.Bus.Errors = []nic.BusError{{Code: "tl.mtlp", Severity: nic.Fatal}} }
	for name, each := range map[string]func(*rig){
		"old losses, read late":                    once(losing),
		"old losses, then a driver's timer":        then(once(losing), during(20, 20, losing)),
		"losses minutes apart":                     every(900, losing),
		"LLDP, which is received and dropped":      every(10, func(r *rig) { r.s.RxPackets++; r.s.RxDropped++ }),
		"the same, with the first from a timer":    then(func(r *rig) { r.s.RxDropped++ }, every(20, receiving)),
		"a transmit hang, as at a cable pull":      once(says(ereports.DeviceStall, nic.RungLink)),
		"an error that the driver has cured":       then(once(says(ereports.DeviceInvalidState, nic.RungLink)), during(3, 3, relinks)),
		"a bus error that the kernel has cured":    then(once(fatalAER), during(3, 3, relinks)),
		"a ring that a busy host refills too late": then(during(1, 20, starved), during(21, 21, func(r *rig) { r.answer.Receiver = nic.Receiver{} })),
	} {
		if fatal, at := silenceAfter(each); fatal != nil {
			t.Errorf("%s: after %v: %+v", name, at, fatal)
		}
	}
}

func TestACounterThatAlwaysRisesSaysNothing(t *testing.T) {
	filtering := every(10, func(r *rig) { r.s.RxDropped++ })
	r := newRig(Defaults(), 1, true)
	r.run(time.Minute, then(flowing, filtering))
	r.patient = true
	reboot := func(r *rig) { r.s.Carrier = false }
	back := func(r *rig) { r.s.Carrier, r.s.RxPackets = true, r.s.RxPackets+1 }
	if fatal, at := r.run(time.Minute, then(nobodyHome, filtering)); fatal != nil {
		t.Errorf("before the switch rebooted, after %v: %+v", at, fatal)
	}
	r.run(35*time.Second, reboot)
	if fatal, at := r.run(5*time.Minute, then(once(back), filtering)); fatal != nil {
		t.Errorf("after %v: %+v", at, fatal)
	}
}

func TestCountersThatGoOnRisingInASilence(t *testing.T) {
	for name, c := range map[string]struct {
		each   func(*rig)
		want   Certainty
		within time.Duration
	}{
		"missed":               {func(r *rig) { r.s.RxMissed++ }, Certain, 1700 * time.Millisecond},
		"missed, from a timer": {every(20, func(r *rig) { r.s.RxMissed++ }), Certain, 6100 * time.Millisecond},
		"dropped":              {func(r *rig) { r.s.RxDropped++ }, Likely, 3100 * time.Millisecond},
	} {
		if fatal, at := silenceAfter(c.each); len(fatal) != 1 || fatal[0].Class != ereports.DeviceStall || fatal[0].Certainty != c.want || at > c.within {
			t.Errorf("%s: after %v: %+v", name, at, fatal)
		}
	}
}

func TestASilenceIsDatedFromTheLinksReturn(t *testing.T) {
	r := newRig(Defaults(), 1, true)
	r.run(5*time.Second, flowing)
	r.patient = true
	r.run(50*time.Second, nobodyHome)
	r.patient = false
	if fatal, at := r.run(time.Minute, once(relinks)); len(fatal) != 1 || fatal[0].Age > at {
		t.Errorf("after %v: %+v", at, fatal)
	}
}

func TestAOneWayPathIsToldOnce(t *testing.T) {
	for name, arriving := range map[string]func(*rig){"a steady flow": receiving, "a broadcast now and then": every(7, receiving)} {
		r := newRig(Defaults(), 1, true)
		r.run(5*time.Second, flowing)
		fatal, _ := r.run(20*time.Second, then(nobodyHome, arriving))
		told := len(r.errors)
		if later, _ := r.run(time.Hour, arriving); fatal != nil || later != nil || told != 1 || len(r.errors) != 1 || r.errors[0].Class != ereports.LinkSilent {
			t.Errorf("%s: found %+v and %+v, with errors %+v", name, fatal, later, r.errors)
		}
	}
}

func TestATrialBlamesOnlyMissesThatGoOn(t *testing.T) {
	for rises, fails := range map[uint64]bool{1: false, 2: false, 20: true} {
		trial, s := NewTrial(Defaults(), true), nic.Sample{Present: true, Up: true, Carrier: true}
		var err error
		for now, done := time.Unix(1e9, 0), false; !done; now = now.Add(100 * time.Millisecond) {
			_, done, err = trial.Observe(now, s)
			s.RxMissed, s.RxDropped = min(s.RxMissed+1, rises), s.RxDropped+1
		}
		if (err != nil) != fails {
			t.Errorf("after %d rises: %v", rises, err)
		}
	}
}
