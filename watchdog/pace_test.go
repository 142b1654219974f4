package watchdog

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// A timedRig plays a device whose back end watches it, and samples it only when
// the verdict or an alert asks.
type timedRig struct {
	*rig
	deaf, stalled, quiet bool          // no frame arrives; none completes; there is no traffic anyway
	lag                  time.Duration // of the neighbours' answers

	flowed, silentFor time.Duration
	due               time.Time
	answersAt         []time.Time
	samples, queries  int
}

type outcome struct {
	doubt, fatal time.Duration // when they first came; else 0
	cause        Finding
}

func newTimedRig(t *testing.T, quiet bool) *timedRig {
	r := &timedRig{rig: newRig(Defaults(), 1, true), quiet: quiet}
	r.s.Watched = true
	if o := r.play(15*time.Second, func(*timedRig) {}); o.doubt != 0 || o.fatal != 0 {
		t.Fatalf("while healthy: %+v", o)
	}
	return r
}

// step moves the device on by one tick of its timer, and reports whether that alerts.
func (r *timedRig) step() (alert bool) {
	q, arrived := &r.s.Queues[0], !r.quiet && !r.deaf
	if len(r.answersAt) > 0 && !r.now.Before(r.answersAt[0]) {
		r.answersAt, arrived = r.answersAt[1:], true
		r.s.Replies++
	}
	if r.stalled {
		q.Inflight, q.Stalled = q.Inflight+100, q.Stalled+hurry
		alert = q.Stalled == 2*hurry
	} else if q.Inflight != 0 || !r.quiet {
		*q = nic.Queue{Completed: q.Completed + 100}
		r.s.TxPackets, r.s.ProbeBacklog = r.s.TxPackets+1, 0
	}
	r.silentFor += hurry
	switch {
	case arrived:
		r.s.Arrivals++
		r.s.RxPackets, r.s.RxStopped, r.flowed, r.silentFor = r.s.RxPackets+1, 0, r.flowed+hurry, 0
	case r.s.RxStopped != 0:
		r.s.RxStopped = r.silentFor
	case r.flowed >= 500*time.Millisecond && r.silentFor == 2*hurry:
		r.s.RxStopped, r.flowed, alert = r.silentFor, 0, true
	case r.silentFor > 400*time.Millisecond:
		r.flowed = 0
	}
	return alert
}

func (r *timedRig) play(length time.Duration, change func(*timedRig)) (o outcome) {
	change(r)
	for at := hurry; at <= length && o.fatal == 0; at += hurry {
		r.now = r.now.Add(hurry)
		if alert := r.step(); !alert && r.now.Before(r.due) {
			continue
		}
		s := r.s
		s.Queues = slices.Clone(s.Queues)
		v := r.dog.Observe(r.now, s)
		r.samples++
		if v.Doubt != nil && o.doubt == 0 {
			o.doubt = at
		}
		if len(v.Fatal) > 0 {
			o.fatal, o.cause = at, v.Fatal[0]
		}
		r.obey(v)
	}
	return o
}

func (r *timedRig) obey(v Verdict) {
	r.due = r.now.Add(r.dog.cfg.Interval)
	if next := v.Rest + v.Hurry; next != 0 {
		r.due = r.now.Add(next)
	}
	r.asked = r.asked || v.Query
	if r.asked && !r.mute {
		r.queries++
		r.dog.Answer(r.answer, nil)
		r.asked = false
	}
	if v.Probe&nic.ProbeTransmit != 0 && r.stalled {
		r.s.ProbeBacklog++
	}
	if v.Probe&nic.ProbeNeighbours != 0 && !r.deaf && !r.stalled {
		r.answersAt = append(r.answersAt, r.now.Add(r.lag))
	}
}

func TestAWatchedNICIsSeldomSampled(t *testing.T) {
	for quiet, queries := range map[bool]int{true: 6, false: 30} {
		r := newTimedRig(t, quiet)
		r.samples, r.queries = 0, 0
		if o := r.play(time.Minute, func(*timedRig) {}); o.fatal != 0 || r.samples != 30 || r.queries != queries {
			t.Errorf("quiet %v: %d samples and %d queries in a minute, and %+v", quiet, r.samples, r.queries, o)
		}
	}
}

func TestTimedEvidence(t *testing.T) {
	const ms, never = time.Millisecond, 0
	cutOff := func(f nic.BusFault) func(*timedRig) {
		return func(r *timedRig) { r.deaf, r.stalled, r.s.Bus.Faults = true, true, f }
	}
	type span struct{ from, to time.Duration }
	for name, c := range map[string]struct {
		quiet        bool
		change       func(*timedRig)
		doubt, fatal span
		detail       string
	}{
		"bus mastering off": {change: cutOff(nic.BusNoMaster), doubt: span{60 * ms, 100 * ms}, fatal: span{80 * ms, 120 * ms}, detail: "bus mastering"},
		"a fault that stops nothing": {change: func(r *timedRig) { r.s.Bus.Faults = nic.BusNoMaster },
			fatal: span{500 * ms, 2700 * ms}, detail: "bus mastering"},
		"one that may pass": {change: func(r *timedRig) { cutOff(nic.BusNoMaster)(r); r.s.Bus.MayPass = true },
			doubt: span{60 * ms, 120 * ms}, fatal: span{500 * ms, 700 * ms}, detail: "bus mastering"},
		"unreachable": {change: cutOff(nic.BusUnreachable), doubt: span{60 * ms, 120 * ms}, fatal: span{500 * ms, 700 * ms}, detail: "all ones"},
		"a stall":     {change: func(r *timedRig) { r.stalled = true }, doubt: span{80 * ms, 120 * ms}, fatal: span{500 * ms, 700 * ms}, detail: "nothing completes"},
		"a disabled transmitter": {change: func(r *timedRig) { r.stalled, r.answer.TransmitterDisabled = true, true },
			doubt: span{80 * ms, 80 * ms}, fatal: span{80 * ms, 140 * ms}, detail: "transmitter is disabled"},
		"a disabled receiver": {change: func(r *timedRig) { r.deaf, r.answer.Receiver.Disabled = true, true },
			doubt: span{80 * ms, 100 * ms}, fatal: span{80 * ms, 160 * ms}, detail: "receiver is disabled"},
		"silence":                      {change: func(r *timedRig) { r.deaf = true }, doubt: span{80 * ms, 140 * ms}, fatal: span{800 * ms, 1000 * ms}, detail: "no neighbour"},
		"silence, when idle":           {quiet: true, change: func(r *timedRig) { r.deaf = true }, fatal: span{3000 * ms, 5500 * ms}, detail: "no neighbour"},
		"a flow that ends":             {change: func(r *timedRig) { r.quiet = true }},
		"slow answers on an idle link": {quiet: true, change: func(r *timedRig) { r.lag = 1500 * ms }},
		"a reconfiguration":            {change: func(r *timedRig) { cutOff(nic.BusNoInterrupt)(r); r.mute, r.s.HostBusy = true, true }},
		"a pulled cable":               {change: func(r *timedRig) { r.deaf, r.stalled, r.answer.Carrier = true, true, false }},
	} {
		t.Run(name, func(t *testing.T) {
			length := 6 * time.Second
			if c.fatal.to == never {
				length = 4 * time.Second
			}
			o := newTimedRig(t, c.quiet).play(length, c.change)
			if o.doubt < c.doubt.from || o.doubt > c.doubt.to || o.fatal < c.fatal.from || o.fatal > c.fatal.to || !strings.Contains(o.cause.Detail, c.detail) {
				t.Errorf("got %+v", o)
			}
		})
	}
}

func TestPauseFramesAreNoReasonForDoubt(t *testing.T) {
	r := newTimedRig(t, false)
	r.stalled = true
	for range 200 {
		if o := r.play(hurry, func(r *timedRig) { r.answer.Paused++ }); o.doubt != 0 || o.fatal != 0 {
			t.Fatalf("got %+v", o)
		}
	}
}

// A device may come back by itself at any moment before its verdict.
func TestAStallThatPassesIsNoFault(t *testing.T) {
	for length := hurry; length < Defaults().TxStall; length += hurry {
		r := newTimedRig(t, false)
		during := r.play(length, func(r *timedRig) { r.stalled, r.deaf = true, true })
		if after := r.play(5*time.Second, func(r *timedRig) { r.stalled, r.deaf = false, false }); during.fatal+after.fatal+after.doubt != 0 {
			t.Errorf("%v: got %+v, then %+v", length, during, after)
		}
	}
}

func TestACounterThatIsLateDoesNotEndASilence(t *testing.T) {
	r := newTimedRig(t, false)
	r.play(300*time.Millisecond, func(r *timedRig) { r.deaf = true })
	if o := r.play(time.Second, func(r *timedRig) { r.s.RxPackets += 50 }); o.cause.Certainty != Possible {
		t.Errorf("got %+v", o)
	}
}

func TestACallThatArrivesEndsOnlyTheDoubt(t *testing.T) {
	r := newTimedRig(t, false)
	r.play(3*hurry, func(r *timedRig) { r.deaf = true })
	r.dog.ExpectBroadcast()
	o := r.play(time.Second, func(r *timedRig) { r.s.RxPackets, r.s.Arrivals, r.s.RxStopped = r.s.RxPackets+1, r.s.Arrivals+1, 0 })
	if o.doubt != 0 || o.cause.Certainty != Possible {
		t.Errorf("got %+v", o)
	}
}

func TestSilenceIsFoundAfterATurnOnStandby(t *testing.T) {
	r := newTimedRig(t, true)
	r.play(time.Minute, func(r *timedRig) { r.deaf, r.s.Standby, r.s.Neighbours = true, true, 0 })
	if o := r.play(6*time.Second, func(r *timedRig) { r.s.Standby, r.s.Neighbours = false, 1 }); o.cause.Certainty != Possible {
		t.Errorf("got %+v", o)
	}
}

func TestABusFaultWithANewLinkIsNotHastened(t *testing.T) {
	r := newTimedRig(t, false)
	r.play(2*hurry, func(r *timedRig) { r.deaf, r.stalled, r.s.Bus.Faults = true, true, nic.BusNoMaster })
	if o := r.play(400*time.Millisecond, func(r *timedRig) { r.s.LinkChanges++ }); o.fatal != 0 {
		t.Errorf("got %+v", o)
	}
}

func TestEndlessAlarmsCostLittleMoreThanPolling(t *testing.T) {
	r := newTimedRig(t, false)
	r.queries = 0
	for range 600 { // a minute
		r.play(4*hurry, func(r *timedRig) { r.stalled = true })
		r.play(hurry, func(r *timedRig) { r.stalled = false })
	}
	if r.queries > 180 {
		t.Errorf("%d queries", r.queries)
	}
}

func TestIdleNICsInACrowdRestLonger(t *testing.T) {
	for quiet, samples := range map[bool]int{true: 10, false: 30} {
		r := newTimedRig(t, quiet)
		r.dog.SetNICCount(250)
		r.samples = 0
		if o := r.play(time.Minute, func(*timedRig) {}); o.fatal != 0 || r.samples != samples {
			t.Errorf("quiet %v: %d samples in a minute, and %+v", quiet, r.samples, o)
		}
		if o := r.play(11*time.Second, func(r *timedRig) { r.deaf = true }); o.cause.Certainty != Possible {
			t.Errorf("quiet %v: got %+v", quiet, o)
		}
	}
}
