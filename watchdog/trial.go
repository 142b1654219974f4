package watchdog

import (
	"errors"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// A Trial checks that a device which has been reset, and has a link, works.
type Trial struct {
	cfg     Config
	receive bool

	began, probed, seen time.Time
	first, last         nic.Sample
	sent                int
	fresh               bool
	missed              rise

	// Transmits and Receives say what the trial has seen so far.
	Transmits, Receives bool
	// Prompt says that frames arrived soon enough to credit the reset with it.
	Prompt bool
}

// NewTrial returns a trial that also waits for frames to arrive, if receive is set.
func NewTrial(cfg Config, receive bool) *Trial { return &Trial{cfg: cfg, receive: receive} }

// Observe takes the next sample, and returns the probes to send before another.
// A silent network does not fail a trial, since nothing shows that the device
// is to blame: it ends with Receives unset.
func (t *Trial) Observe(now time.Time, s nic.Sample) (probe nic.Probe, done bool, err error) {
	if !s.Present {
		return 0, true, nic.ErrAbsent
	}
	if t.began.IsZero() || s.LinkChanges != t.first.LinkChanges {
		*t = Trial{cfg: t.cfg, receive: t.receive, began: now, seen: now, first: s, last: s}
	}
	// A long gap means that this process did not run, and so sent no probes.
	slept := max(0, now.Sub(t.seen)-max(t.cfg.TxStall, t.cfg.Interval))
	t.began, t.seen = t.began.Add(slept), now
	if t.sent > 0 && s.Carrier {
		t.Transmits = t.Transmits || s.ProbeBacklog == 0 || t.sent > 1 && probesComplete(t.last.ProbeBacklog, s.ProbeBacklog, t.fresh)
	}
	t.Receives = s.RxPackets != t.first.RxPackets || s.Replies != t.first.Replies
	age := now.Sub(t.began)
	t.missed.observe(age, s.RxMissed > t.last.RxMissed, t.cfg.Indirect)
	t.last = s

	t.Prompt = t.Prompt || t.Receives && age <= t.cfg.RxStall
	switch {
	case s.Failure != nil:
		return 0, true, errors.New(s.Failure.Detail)
	case s.Bus.Faults != 0:
		return 0, true, BusError(s.Bus.Faults)
	case !t.Transmits && age > 2*t.cfg.TxStall:
		return 0, true, errors.New("test frames do not complete")
	case t.Transmits && (!t.receive || t.Receives):
		return 0, true, nil
	case t.Transmits && age > t.cfg.Indirect:
		if t.missed.sustained() {
			err = errors.New("nothing arrives, and the count of missed frames rises")
		}
		return 0, true, err
	}
	t.fresh = now.Sub(t.probed) >= t.cfg.Interval
	if t.fresh {
		t.probed = now
		t.sent++
		probe = nic.ProbeTransmit
		if t.receive {
			probe |= nic.ProbeNeighbours
		}
	}
	return probe, false, nil
}
