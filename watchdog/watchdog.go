// Package watchdog decides from samples whether a NIC has failed. It is pure:
// samples and answers go in, and findings come out with requests for the probes
// and queries that would settle a doubt.
//
// A suspicion becomes a finding when it has lasted its limit and a query begun
// during it has returned. A query waits for any reconfiguration under way, so
// an operator's doing is never taken for a fault.
package watchdog

import (
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// Config holds the thresholds. All but Probe must be positive.
type Config struct {
	Interval time.Duration // between samples, unless a Verdict is Calm
	TxStall  time.Duration // firm evidence: stuck transmits, and bus faults
	RxStall  time.Duration // a flow of frames and its neighbours stop at once
	Indirect time.Duration // any weaker evidence of a stall
	Command  time.Duration // a request to the device
	Grace    time.Duration // a driver's own recovery
	Probe    time.Duration // between routine probes; 0 sends none at all
}

// Defaults returns the thresholds that docs/detection.md explains.
func Defaults() Config {
	return Config{
		Interval: 100 * time.Millisecond,
		TxStall:  500 * time.Millisecond,
		RxStall:  800 * time.Millisecond,
		Indirect: 3 * time.Second,
		Command:  5 * time.Second,
		Grace:    10 * time.Second,
		Probe:    2 * time.Second,
	}
}

const (
	// routine is the time between queries when nothing is in doubt.
	routine = 2 * time.Second
	// doubtAfter is how long a suspicion lasts before it costs probes and queries.
	doubtAfter = 200 * time.Millisecond
	// asleep is a gap between samples that voids what was seen before it.
	asleep = time.Second
)

// A Finding is an error, ready to be posted.
type Finding struct {
	Class    ereports.Class
	Detail   string
	Count    uint64 // of errors, if there were several
	Source   string // tells errors of one class apart, where they should not be added up
	Evidence map[string]string
	// The rest applies to fatal findings.
	Age     time.Duration // how long the evidence has stood
	Remedy  nic.Rung      // the gentlest rung that could cure it
	Receive bool          // only frames arriving prove a cure
	Hearsay bool          // the device itself showed nothing wrong
}

// A Verdict is what follows from one sample.
type Verdict struct {
	// Fatal is the cause of a failure, then whatever confirms it.
	Fatal []Finding
	// Errors call for no reset.
	Errors []Finding
	// Survived is set with a fatal error that the device has outlived.
	Survived bool
	// Impaired lists what keeps the NIC below its best, for as long as it does.
	Impaired []Finding
	// Suspect says that the device may be failing.
	Suspect bool
	// Calm says that nothing is in doubt, so the next sample may take twice as long to come.
	Calm bool

	Probe  nic.Probe // to send before the next sample
	Query  bool      // start a query, and pass its result to Answer
	Detail bool      // of that query
}

// A moment is a time on the watchdog's own clock, which skips what it slept
// through. Zero means never.
type moment = time.Duration

// A suspicion is a finding that has yet to last long enough.
type suspicion struct {
	since   moment
	limit   time.Duration
	finding func() Finding // lazy, since most suspicions pass
	// proven means that it needs no query, because it is about one.
	proven bool
}

// A Watchdog watches one NIC. It is not safe for concurrent use.
type Watchdog struct {
	cfg  Config
	wall time.Time
	now  moment
	last nic.Sample

	failed    moment // since when samples have had a Failure
	calmUntil moment // stalls do not count before this
	paused    uint64
	pausedAt  moment

	tx  transmit
	rx  receive
	cmd command
	bus transport

	testimony testimony
	quality   quality
	counters  nic.Counters // in the last answer
}

// New returns a Watchdog that has seen nothing.
func New(cfg Config) *Watchdog {
	return &Watchdog{cfg: cfg, now: time.Hour}
}

// Restart forgets all suspicions, as after a reset, and any query in flight.
func (w *Watchdog) Restart() {
	w.disturb()
	w.last.Present, w.cmd, w.bus = false, command{}, transport{}
	w.rx, w.testimony, w.failed = receive{}, testimony{}, 0
	w.quality.baseAt = 0
	w.Excuse()
}

// disturb voids the evidence of stalls.
func (w *Watchdog) disturb() {
	w.tx.forget()
	w.rx.forget()
}

// Observe takes the next sample.
func (w *Watchdog) Observe(at time.Time, s nic.Sample) Verdict {
	gap := at.Sub(w.wall)
	w.wall, w.now = at, w.now+min(gap, 2*w.cfg.Interval)
	prev := w.last
	if !prev.Present || prev.Epoch != s.Epoch || gap > asleep+w.cfg.Interval {
		prev = s
		w.disturb()
		w.bus.since = 0
	}
	w.last = s

	var v Verdict
	w.bus.report(w, s, &v)
	w.testimony.hear(w.now, s, &v)
	w.quality.observe(w, prev, s, &v)
	if hold(&w.failed, s.Failure != nil, w.now); w.failed != 0 {
		w.concede(s, &v)
		return v
	}
	if !s.Present || !s.Up {
		w.testimony.release(w, s, false, &v)
		w.disturb()
		w.bus.since = 0
		w.cmd.forget(w.now)
		v.Calm = s.Present
		return v
	}
	if s.LinkChanges != prev.LinkChanges || !s.Carrier {
		w.disturb()
	}
	doubts := append(w.bus.observe(w, s), w.testimony.observe(w, s)...)
	if s.Carrier {
		doubts = append(doubts, w.tx.observe(w, prev, s, &v)...)
		doubts = append(doubts, w.rx.observe(w, prev, s, &v)...)
	}
	if w.cmd.detached != 0 || w.now < w.calmUntil {
		doubts, v.Suspect = nil, true // The driver is at work on it.
	}
	w.judge(append(doubts, w.cmd.observe(w, s)...), &v)
	w.testimony.release(w, s, v.Suspect, &v)
	return v
}

// concede takes the back end's word that it has failed. A fault of the bus is
// then the likelier cause.
func (w *Watchdog) concede(s nic.Sample, v *Verdict) {
	v.Fatal, v.Suspect = []Finding{reported(*s.Failure)}, true
	if s.Bus.Faults != 0 {
		v.Fatal = slices.Insert(v.Fatal, 0, busFinding(s.Bus.Faults))
	}
	v.Fatal = w.bus.explain(v.Fatal)
	v.Fatal[0].Age, v.Fatal[0].Evidence = w.now-w.failed, w.evidence(v.Fatal[0].Evidence)
}

// judge turns ripe suspicions into findings, and asks about the others.
func (w *Watchdog) judge(doubts []suspicion, v *Verdict) {
	v.Calm = len(doubts) == 0 && !v.Suspect
	urgent := false
	for _, d := range doubts {
		age := w.now - d.since
		if age < doubtAfter && age < d.limit {
			continue
		}
		v.Suspect = true
		from := d.since + d.limit*2/5
		// A host that has been busy for this long is not just reconfiguring.
		confirmed := d.proven || w.cmd.confirms(from) || w.cmd.overdue(w)
		if age >= d.limit && confirmed {
			f := d.finding()
			f.Age = age
			if !slices.ContainsFunc(v.Fatal, func(o Finding) bool { return o.Class == f.Class }) {
				v.Fatal = append(v.Fatal, f)
			}
		} else if w.now >= from && !d.proven {
			urgent = true
		}
	}
	if len(v.Fatal) > 0 {
		age := v.Fatal[0].Age
		v.Fatal = w.bus.explain(w.testimony.explain(w.bus.blame(w, v.Fatal)))
		v.Fatal[0].Age, v.Fatal[0].Evidence = age, w.evidence(v.Fatal[0].Evidence)
	}
	if w.cmd.asked == 0 && (urgent || w.now-w.cmd.lastAsked >= routine) {
		w.cmd.asked, w.cmd.lastAsked = w.now, w.now
		v.Query, v.Detail = true, urgent || v.Suspect || !w.last.Accounted
		w.cmd.detail = v.Detail
		w.tx.asking(w.last)
	}
}

// Answer takes the result of the query that a Verdict asked for.
func (w *Watchdog) Answer(a nic.Answer, err error) {
	detail := w.cmd.detail
	if !w.cmd.answer(w.now, a, err) {
		return
	}
	if !a.Up {
		w.bus.since = 0
	}
	if !a.Up || !a.Carrier || a.Detached {
		w.disturb()
		return
	}
	w.counters = a.Counters
	if w.quality.answer(w.now, a); !detail {
		return
	}
	// A paused port may not transmit, however healthy it is.
	if a.Paused > w.paused {
		w.pausedAt = w.now
		w.disturb()
	}
	w.paused = a.Paused
	w.tx.answer(w.now, a)
}

// stallLimit lengthens a limit on a link that is being paused, since the count
// of pause frames may be refreshed only every few seconds.
func (w *Watchdog) stallLimit(limit time.Duration) time.Duration {
	if w.pausedAt != 0 && w.now-w.pausedAt < 2*w.cfg.Indirect {
		return max(limit, w.cfg.Indirect)
	}
	return limit
}

// probeDue paces probes: often while a doubt is fresh, else at the routine rate.
func (w *Watchdog) probeDue(last, doubtSince moment, often time.Duration) bool {
	if w.cfg.Probe == 0 {
		return false
	}
	if doubtSince != 0 && w.now-doubtSince <= 2*w.cfg.Indirect {
		return w.now-last >= often
	}
	return w.now-last >= w.cfg.Probe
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

func (f *flow) observe(now moment, moved bool) {
	if moved {
		if f.idle {
			f.streak = 0
		}
		f.moved = now
		f.streak++
	}
	f.idle = !moved
}

func (f *flow) steady() bool { return f.streak >= steadyStreak }
