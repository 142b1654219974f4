package watchdog

import "time"

// hurry is the time between samples while a sign is fresh that a back end has timed itself.
const hurry = 20 * time.Millisecond

// quick is how long hard evidence must last when service has been seen to stop too.
func (c Config) quick() time.Duration { return c.TxStall / 5 }

// rest is the time between samples of a NIC that its back end watches.
func (c Config) rest() time.Duration {
	if c.Probe == 0 {
		return routine
	}
	return min(c.Probe, routine)
}

// Every nicsPerRest NICs give the idle ones one more rest between samples, up to mostRests.
const (
	nicsPerRest = 100
	mostRests   = 3
)

// SetNICCount says how many NICs the host has under watch.
func (w *Watchdog) SetNICCount(n int) { w.nics = n }

// pace sets when the next sample is due.
func (w *Watchdog) pace(in *input, out *output, v *Verdict) {
	w.rested = 0
	pending := w.failed != 0 || w.bus.held != nil || w.reports.held != nil || w.rx.pending() || len(out.impaired) > 0
	switch {
	case out.hurried && w.mayHurry():
		w.spend(hurry)
		v.Hurry = min(hurry, w.cfg.Interval)
	case v.Calm && in.Watched && !pending && w.cfg.rest() > 2*w.cfg.Interval:
		v.Rest = w.cfg.rest()
		if in.idle() {
			v.Rest *= time.Duration(min(1+max(w.nics-1, 0)/nicsPerRest, mostRests))
		}
		w.rested = v.Rest * 5 / 4 // A caller may round it to a beat.
	}
}

// idleRoutine is the time between queries of a watched NIC that has nothing to lose.
const idleRoutine = 10 * time.Second

func (w *Watchdog) routineDue(in *input, v *Verdict) bool {
	if w.query.idle && v.Calm {
		return in.passed(w.query.lastAsked, idleRoutine)
	}
	return in.passed(w.query.lastAsked, routine)
}

// idle reports whether a watched NIC has had no traffic and no change since the last sample.
func (in *input) idle() bool {
	was := in.prev
	seen := in.Accounted || in.cfg.Probe != 0 // Else only queries can tell an idle transmitter from a stalled one.
	return in.Watched && seen && max(in.TxPackets-was.TxPackets, in.RxPackets-was.RxPackets) <= fewFrames &&
		in.Carrier == was.Carrier && in.LinkChanges == was.LinkChanges && in.HostChanges == was.HostChanges && in.DeviceChanges == was.DeviceChanges
}

// Alarms that keep coming to nothing must not cost more than polling did. So
// haste draws on an allowance, which is won back at a fifth of the clock's pace.
const (
	allowance = 2 * time.Second
	queryCost = 5 * hurry
)

func (w *Watchdog) mayHurry() bool { return w.refilledAt-w.now < 5*allowance }

func (w *Watchdog) spend(d time.Duration) { w.refilledAt = max(w.refilledAt, w.now) + 5*d }

// halted returns how long the back end has seen service stand still. A flow
// that ended long ago says nothing of now.
func (in *input) halted() time.Duration {
	longest := in.stalled()
	if in.RxStopped < in.cfg.RxStall {
		longest = max(longest, in.RxStopped)
	}
	return longest
}

func (in *input) stalled() (longest time.Duration) {
	for _, q := range in.Queues {
		if q.Inflight != 0 {
			longest = max(longest, q.Stalled)
		}
	}
	return min(longest, in.cfg.TxStall)
}

// shorten cuts the wait for hard evidence that was first read at shownAt, if
// service has stopped too. It must still outlast two more samples, and a query between them.
func (d *suspicion) shorten(in *input, shownAt moment) {
	halted := in.halted()
	if halted == 0 {
		return
	}
	d.since = max(min(d.since, in.now-halted), shownAt-in.cfg.TxStall)
	d.limit = max(in.cfg.quick(), shownAt-d.since+2*hurry)
	d.timed, d.confirmFrom = true, max(d.confirmFrom, shownAt+hurry/2)
}
