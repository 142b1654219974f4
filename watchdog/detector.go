package watchdog

import (
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// A moment is a time on the watchdog's own clock, which skips what it slept
// through. Zero means never.
type moment = time.Duration

// An input is a sample, with all else that a detector may know. No detector
// sees another, or the Watchdog.
type input struct {
	nic.Sample
	prev nic.Sample
	cfg  Config
	now  moment
	gap  time.Duration // since prev
	// rested says that the gap was longer than polling leaves.
	rested bool

	pauses   pauses
	carrying bool // frames have lately moved both ways
	detached bool // by the driver, in the last answer
	unlinked bool // that answer had no carrier, which a sample may be a second late to show
}

// An output is what the detectors make of a sample.
type output struct {
	suspicions []suspicion
	errors     []Finding
	impaired   []Finding
	survived   bool // a fatal error among errors was outlived
	probe      nic.Probe
	// driverCalled says that the host's own watchdog has asked the driver for a cure.
	driverCalled bool
	hurried      bool // the next sample is wanted at once
	look         bool // a query with detail is wanted, though nothing is suspected yet
}

// A suspicion is a finding that has yet to last long enough.
type suspicion struct {
	since   moment
	limit   time.Duration
	finding func() Finding // lazy, since most suspicions pass
	// proven means that it needs no query, because it is about one.
	proven bool
	// confirmFrom, if set, is the earliest that the confirming query may begin.
	confirmFrom moment
	// notice is set if a driver's own recovery looks the same. After that long
	// the NIC counts as being recovered, and the limit is at least the driver's grace.
	notice time.Duration
	// timed means that the back end has measured its age, so it is looked into at once.
	timed bool
	// justifiesMove means that it is then enough to stop using the NIC.
	justifiesMove bool
	// read means that a query has brought it, which is confirmation enough for that.
	read bool
}

func (o *output) suspect(since moment, limit time.Duration, s symptom, detail string) {
	o.suspicions = append(o.suspicions, suspicion{since: since, limit: limit, finding: func() Finding { return s.finding(detail) }})
}

// pausedWithin reports whether the switch has lately held transmits back.
func (in *input) pausedWithin(d time.Duration) bool {
	return in.within(in.pauses.linkAt, d)
}

func (in *input) within(then moment, d time.Duration) bool { return then != 0 && in.now-then <= d }

// grace is how long the driver's own recovery may take.
func (in *input) grace() time.Duration { return max(in.cfg.Grace, in.Grace) }

// stallLimit lengthens a limit on a link that is being paused, since the count
// of pause frames may be refreshed only every few seconds.
func (in *input) stallLimit(limit time.Duration) time.Duration {
	if in.pausedWithin(2*in.cfg.Indirect) || in.within(in.pauses.priorityAt, 2*in.cfg.Indirect) {
		return max(limit, in.cfg.Indirect)
	}
	return limit
}

// probeDue paces probes: often while a doubt is fresh, else at the routine rate.
func (in *input) probeDue(last, doubtSince moment, often time.Duration) bool {
	if in.cfg.Probe == 0 {
		return false
	}
	if doubtSince != 0 && in.now-doubtSince <= 2*in.cfg.Indirect {
		return in.now-last >= often
	}
	return in.passed(last, in.cfg.Probe)
}

// passed allows for a sample after a rest that comes a little early.
func (in *input) passed(since moment, d time.Duration) bool {
	if in.rested {
		d -= 2 * in.cfg.Interval
	}
	return in.now-since >= d
}

// hold keeps in *since the moment from which a condition has held.
func hold(since *moment, holds bool, now moment) {
	if !holds {
		*since = 0
	} else if *since == 0 {
		*since = now
	}
}

// A flow follows a packet counter.
type flow struct {
	moved  moment
	streak int  // samples in a row, up to moved, in which it moved
	idle   bool // it did not move in the last sample
}

// steadyStreak is how many samples in a row make a flow steady. It also shows
// that the counter is not refreshed from a slow timer.
const steadyStreak = 5

func (f *flow) observe(in *input, moved bool) {
	if in.rested || moved && f.idle {
		f.streak = 0
	}
	if moved {
		f.moved = in.now
		if in.gap >= in.cfg.Interval/2 {
			f.streak++
		}
	}
	f.idle = !moved
}

func (f *flow) steady() bool { return f.streak >= steadyStreak }
