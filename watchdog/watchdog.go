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

// Defaults returns the thresholds that docs/how-it-decides.md explains.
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

// A Verdict is what follows from one sample.
type Verdict struct {
	// Fatal is the cause of a failure, then whatever confirms it. The first is
	// the most certain. It is repeated for as long as the failure lasts.
	Fatal []Finding
	// Recovering is like Fatal, for a NIC that is out of service while its driver
	// may be mending it. It calls for no reset yet.
	Recovering []Finding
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
	// Rest, if not 0, is how long it may take then, unless the device alerts.
	Rest time.Duration
	// Hurry, if not 0, is how soon it should come instead.
	Hurry time.Duration
	// Doubt is a sign of failure that has outlasted a query. It is enough for
	// what is cheap and can be undone, such as moving a bond, and not for a reset.
	Doubt *Finding

	Probe  nic.Probe // to send before the next sample
	Query  bool      // start a query, and pass its result to Answer
	Detail bool      // of that query
}

// A Watchdog watches one NIC. It feeds the detectors, and confirms what they
// suspect. It is not safe for concurrent use.
type Watchdog struct {
	cfg                Config
	nics               int
	wall               time.Time
	now                moment
	rested             time.Duration // that the last Verdict allowed for
	refilledAt         moment        // when the allowance for haste will be whole again
	last               nic.Sample
	query              query
	counters           nic.Counters // in the last answer
	detached, unlinked bool         // likewise

	sentAt, receivedAt moment
	linkChangedAt      moment
	pauses             pauses
	failed             moment // since when samples have had a Failure
	driverUntil        moment // the driver is at work on a cure until then

	tx      transmit
	rx      receive
	cmd     command
	bus     transport
	reports reports
	quality quality
	gone    withdrawal
}

// New returns a Watchdog that has seen nothing.
func New(cfg Config) *Watchdog {
	return &Watchdog{cfg: cfg, now: time.Hour}
}

// Restart forgets all suspicions, as after a reset, and any query in flight.
func (w *Watchdog) Restart() {
	w.last.Present, w.query, w.detached, w.failed, w.receivedAt = false, query{}, false, 0, 0
	w.cmd, w.bus, w.reports, w.gone, w.unlinked = command{}, transport{}, reports{}, withdrawal{}, false
	w.rx.restart()
	w.tx.forget()
	w.quality.restart()
}

// SetProbe changes the Config's Probe. A caller that stops sending probes must
// say so with 0, or their missing answers would be taken for silence.
func (w *Watchdog) SetProbe(every time.Duration) { w.cfg.Probe = every }

// Expect sets the speed below which the link is slow, in Mb/s. With 0 none is.
func (w *Watchdog) Expect(speed uint32) { w.quality.usual = speed }

// ExpectLink says, after Restart, that the link has yet to return from a reset.
// The NIC is then not taken for a port that nobody uses.
func (w *Watchdog) ExpectLink() { w.reports.hadLink = true }

// Excuse says that the link's recent losses were an operator's doing.
func (w *Watchdog) Excuse() { w.quality.excuse() }

// ExpectBroadcast says that another port of the host has just sent the NIC a frame. If
// that arrives, it shows that the NIC can hear, and not that its flow has resumed.
func (w *Watchdog) ExpectBroadcast() { w.rx.broadcastSent = w.rx.stoppedAt != 0 }

// disturb voids the evidence of stalls.
func (w *Watchdog) disturb() {
	w.tx.forget()
	w.rx.forget()
}

// Observe takes the next sample.
func (w *Watchdog) Observe(at time.Time, s nic.Sample) Verdict {
	in := w.advance(at, s)
	w.query.idle = w.query.idle && in.idle()
	var out output
	var v Verdict
	w.bus.report(&in, &out)
	w.reports.collect(&in, &out)
	w.quality.observe(&in, &out)
	w.gone.observe(&in, &out)
	hold(&w.failed, s.Failure != nil, w.now)
	switch {
	case w.failed != 0:
		w.takeFailure(&v)
	case !s.Present || !s.Up:
		w.reports.release(&in, s.Withdrawn, &out)
		w.disturb()
		w.bus.forget()
		w.cmd.forget(w.now)
		w.detached, v.Calm, v.Suspect = false, s.Present, s.Withdrawn
		if s.Withdrawn {
			allowForDriver(&in, 0, out.suspicions)
			w.judge(&in, &out, &v)
		}
	default:
		v.Suspect = w.detect(&in, &out)
		allowForDriver(&in, w.reports.busyUntil(&in), out.suspicions)
		w.judge(&in, &out, &v)
		w.reports.release(&in, v.Suspect, &out)
	}
	if v.Recovering != nil { // Its questions may never have left.
		out.errors = slices.DeleteFunc(out.errors, func(f Finding) bool { return f.Class == ereports.LinkSilent })
	}
	v.Errors, v.Survived, v.Impaired, v.Probe = out.errors, out.survived, out.impaired, out.probe
	w.pace(&in, &out, &v)
	return v
}

// advance moves the clock to a sample.
func (w *Watchdog) advance(at time.Time, s nic.Sample) input {
	gap, prev := at.Sub(w.wall), w.last
	step := min(gap, max(w.rested, 2*w.cfg.Interval))
	w.wall, w.now, w.last = at, w.now+step, s
	if !prev.Present || prev.Epoch != s.Epoch || gap > asleep+max(w.rested, w.cfg.Interval) {
		prev = s
		w.disturb()
		w.bus.forget()
	}
	if s.Carrier && s.TxPackets != prev.TxPackets {
		w.sentAt = w.now
	}
	if s.Carrier && s.RxPackets != prev.RxPackets {
		w.receivedAt = w.now
	}
	return input{Sample: s, prev: prev, cfg: w.cfg, now: w.now, gap: step, rested: step > 3*w.cfg.Interval, pauses: w.pauses, detached: w.detached, unlinked: w.unlinked,
		carrying: w.now-min(w.sentAt, w.receivedAt) < w.cfg.Indirect}
}

// detect gathers suspicions of a NIC that is up, and reports whether its driver is at work on it.
func (w *Watchdog) detect(in *input, out *output) (driverAtWork bool) {
	if in.LinkChanges != in.prev.LinkChanges || !in.Carrier {
		w.linkChangedAt = w.now
		w.disturb()
	}
	if in.Carrier && !in.prev.Carrier {
		w.unlinked, in.unlinked = false, false
	}
	w.bus.observe(in, out)
	w.reports.observe(in, out)
	if in.Carrier {
		w.tx.observe(in, out)
		w.rx.observe(in, out)
	}
	if out.driverCalled {
		w.driverUntil = w.now + min(driverTurn, w.cfg.Grace)
	}
	driverAtWork = w.detached || w.now < w.driverUntil
	if driverAtWork {
		out.suspicions, out.look, out.hurried = nil, false, false
	}
	w.cmd.observe(in, w.query, out)
	return driverAtWork
}

// takeFailure takes the back end's word that it has failed. A fault of the bus is
// then the likelier cause.
func (w *Watchdog) takeFailure(v *Verdict) {
	v.Fatal, v.Suspect = []Finding{reported(*w.last.Failure)}, true
	if faults := w.last.Bus.Faults; faults != 0 {
		v.Fatal = slices.Insert(v.Fatal, 0, busFinding(faults))
	}
	v.Fatal = w.bus.explain(w.reports.explain(v.Fatal))
	v.Fatal[0].Age, v.Fatal[0].Evidence = w.now-w.failed, w.evidence(v.Fatal[0].Evidence)
}

// judge turns ripe suspicions into findings, and asks about the others.
func (w *Watchdog) judge(in *input, out *output, v *Verdict) {
	v.Calm = len(out.suspicions) == 0 && !v.Suspect
	// A host that has been busy for this long is not just reconfiguring.
	overdue := w.query.asked != 0 && w.now-w.query.asked >= w.cfg.Command
	urgent := out.look
	for _, d := range out.suspicions {
		age, limit, found := w.now-d.since, d.limit, &v.Fatal
		if d.notice != 0 && age < limit {
			limit, found = min(limit, d.notice), &v.Recovering
		}
		if d.timed && d.notice == 0 {
			urgent = w.expedite(d, out, v) || urgent
		}
		if age < doubtAfter && age < limit {
			continue
		}
		from := max(d.since+limit*2/5, d.confirmFrom)
		unconfirmed := !d.proven && w.query.detailed < from
		if age < limit || unconfirmed && !overdue {
			v.Suspect, urgent = true, urgent || w.now >= from && !d.proven
			continue
		}
		// The lock may be its own driver's, and hides even a lost carrier.
		if unconfirmed && w.now-w.query.asked < w.last.Grace {
			found = &v.Recovering
		}
		f := d.finding()
		f.Age = age
		if !slices.ContainsFunc(*found, func(o Finding) bool { return o.Class == f.Class }) {
			*found = append(*found, f)
		}
	}
	if len(v.Fatal) > 0 {
		v.Fatal, v.Recovering = w.explain(v.Fatal), nil
		v.Suspect = v.Suspect || v.Fatal[0].Certainty == Certain
	} else if len(v.Recovering) > 0 {
		v.Recovering, v.Suspect = w.explainRecovery(v.Recovering), true
	}
	if w.query.asked == 0 && w.last.Present && (urgent || w.routineDue(in, v)) {
		v.Query, v.Detail = true, urgent || v.Suspect || len(v.Fatal) > 0 || !w.last.Accounted
		w.query.asked, w.query.lastAsked, w.query.detail, w.query.idle = w.now, w.now, v.Detail, true
		w.tx.asking(w.last)
	}
}

// expedite hurries a suspicion that the back end has timed, and reports whether it wants a query.
func (w *Watchdog) expedite(d suspicion, out *output, v *Verdict) (ask bool) {
	age, asked := w.now-d.since, w.query.detailed >= d.confirmFrom
	out.hurried = out.hurried || w.now-d.confirmFrom < 2*w.cfg.quick()
	if d.justifiesMove && (asked || d.read) && age >= w.cfg.quick()*4/5 && v.Doubt == nil {
		f := d.finding()
		f.Age, v.Doubt = age, &f
	}
	ask = !asked && w.now >= d.confirmFrom && w.query.asked == 0 && w.mayHurry()
	if ask {
		w.spend(queryCost)
	}
	return ask
}

// explain puts the cause of a failure first, with its age and the evidence.
func (w *Watchdog) explain(fatal []Finding) []Finding {
	slices.SortStableFunc(fatal, func(a, b Finding) int { return int(a.Certainty - b.Certainty) })
	age := fatal[0].Age
	fatal = w.bus.blame(w.now, fatal)
	// An error is a second witness to a silence, unless the link has restarted
	// since: the driver has then made its cure, and the switch may yet have to forward.
	if fatal[0].Certainty == Certain || w.reports.graveSince(w.linkChangedAt) || w.bus.fatalSince(w.linkChangedAt) {
		fatal = slices.DeleteFunc(w.bus.explain(w.reports.explain(fatal)), func(f Finding) bool { return f.Certainty != Certain })
	}
	fatal[0].Age, fatal[0].Evidence = age, w.evidence(fatal[0].Evidence)
	return fatal
}

// Answer takes the result of the query that a Verdict asked for.
func (w *Watchdog) Answer(a nic.Answer, err error) {
	if w.query.asked == 0 {
		return
	}
	if w.now-w.query.asked >= w.cfg.Command { // Its driver may have been at work on it until now.
		w.tx.forgetTimeouts()
	}
	w.query.answered, w.query.asked, w.detached = w.query.asked, 0, err == nil && a.Detached
	if w.query.detail {
		w.query.detailed = w.query.answered
	}
	w.unlinked = err == nil && !a.Carrier
	w.cmd.answer(w.now, a, err)
	if err != nil {
		return
	}
	if !a.Up {
		w.bus.forget()
	}
	if !a.Up || !a.Carrier || a.Detached {
		w.disturb()
		return
	}
	w.counters = a.Counters
	w.quality.answer(w.now, a)
	w.rx.answer(w.now, a)
	if !w.query.detail {
		return
	}
	if w.pauses.answer(w.now, a) {
		w.tx.forget()
		w.rx.forgetQuestions()
	}
	w.tx.answer(w.now, a)
}
