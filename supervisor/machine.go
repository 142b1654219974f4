package supervisor

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/base/when"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

// A machine supervises one NIC from one goroutine, which alone changes its phase.
type machine struct {
	sup    *Supervisor
	dev    *device
	policy Policy
	board  board

	requests chan func(context.Context) // served while no recovery runs
	orders   chan order                 // also served while backing off
	invites  chan *invitation           // served whenever the machine waits
	nudges   chan struct{}              // from a member of its bond that has moved it
	retire   atomic.Bool                // what fma has decided
	asked    *pauseRequest              // what an operator has asked for
	stop     func()                     // ends the goroutine, and waits for it; nil until it starts

	// The rest belongs to the goroutine.
	phase    phase
	incident *incident // nil while watching
	history  history
	pinsDue  bool // an interface has appeared in the pause

	sample    nic.Sample
	seen      bool      // a sample has been taken
	blockedAt time.Time // since when no sample has returned
	blocked   int       // ticks since then
	counters  nic.Counters
	dog       *watchdog.Watchdog
	answer    <-chan deadline.Result[nic.Answer]

	reporter
	profile
	learner learner
	link    link
	path    path
	move    *earlyMove // nil unless its bond has been moved off it on a doubt

	resting   bool      // until the next sample
	hurrying  bool      // likewise
	doubted   bool      // by the last verdict
	alertedAt time.Time // by a member of its bond
}

func newMachine(s *Supervisor, dev nic.Device, p Policy) *machine {
	if p.Observe {
		p.Watchdog.Probe = 0
	}
	p.SilencePatience = cmp.Or(p.SilencePatience, DefaultPolicy().SilencePatience)
	m := &machine{
		sup: s, dev: newDevice(dev, p.Watchdog.Command), policy: p, dog: watchdog.New(p.Watchdog),
		requests: make(chan func(context.Context)), orders: make(chan order), invites: make(chan *invitation),
		nudges: make(chan struct{}, 1),
	}
	if t, ok := dev.(timed); ok && !p.Poll {
		t.UseTimer()
	}
	if m.dev.tracker != nil {
		m.dev.tracker.LeaveSockets(p.LeaveSockets || p.Observe)
	}
	info := dev.Info()
	m.reporter = newReporter(s.cfg, info, m.saveTold)
	m.asked = newPauseRequest(s.cfg.Store, info.Identity)
	m.record = s.cfg.Store.Get(info.Identity)
	if m.record.PauseBegun { // Even if its time is up, since the history lacks its end.
		m.pausedUntil = m.asked.record.PausedUntil
	}
	m.dog.SetProbe(m.probeEvery())
	m.dev.size = len(m.record.Learned)
	if m.record.Recovery.ENA != 0 && m.record.Boot == s.cfg.Boot && !p.Observe {
		if m.record.Told.Lost != 0 { // Else it would show as ok until the recovery's third step.
			m.loss = m.record.Recovery.Cause
		}
		m.enter(recovering)
	} else {
		m.enter(watching)
	}
	return m
}

func (m *machine) run(ctx context.Context) {
	defer m.enter(stopped)
	defer m.annotateLinks()()
	defer m.postFolded(true)
	m.begin(ctx)
	alerts := m.dev.raw.Info().Alerts
	tick := time.NewTimer(m.tick(ctx))
	defer tick.Stop()
	soon := func() { // It ends a rest.
		if m.resting {
			m.resting = false
			tick.Reset(when.UntilBeat(m.policy.Watchdog.Interval))
		}
	}
	for ctx.Err() == nil {
		m.publish()
		select {
		case <-ctx.Done():
		case <-tick.C:
			tick.Reset(m.tick(ctx))
		case <-alerts:
			tick.Reset(m.tick(ctx))
		case <-m.nudges:
			m.alertedAt = time.Now()
			tick.Reset(m.tick(ctx))
		case <-m.asked.wake:
			tick.Reset(m.tick(ctx))
		case r := <-m.answer:
			if m.takeAnswer(r) {
				tick.Reset(m.tick(ctx))
			}
		case r := <-m.learner.reading:
			m.learner.finish(r, m.log())
			soon()
		case request := <-m.requests:
			request(ctx)
			soon()
		case o := <-m.orders:
			m.obey(ctx, o)
			soon()
		case inv := <-m.invites:
			m.join(ctx, inv)
			soon()
		}
	}
}

// begin takes up what an earlier process left.
func (m *machine) begin(ctx context.Context) {
	left, told := m.record.Recovery, m.record.Told
	why := "it was lost when the daemon last stopped"
	if m.record.Boot != m.sup.cfg.Boot {
		told.Silent = false
		m.record = state.Record{Pinned: m.record.Pinned, Usual: m.record.Usual, Told: told, Boot: m.sup.cfg.Boot}
		left, why = state.Recovery{}, "it was lost when the host restarted"
	}
	m.inherit(told)
	switch {
	case left.ENA == 0 && told.Lost != 0:
		m.incident, m.loss = &incident{Recovery: state.Recovery{ENA: told.Lost}, unhealthyAt: time.Now(), needsQuery: true}, why
		m.enter(heldBack)
	case left.ENA == 0:
	case m.policy.Observe:
		m.log().Warn("an unfinished recovery stays unfinished, because this run only observes", "cause", left.Cause)
	case m.paused():
		m.incident = resumedIncident(left)
		m.suspend()
		m.incident.suspension.up = left.Whole && m.record.Learned[nic.KeyAdmin].Value == "up"
	default:
		m.incident = resumedIncident(left)
		_, _ = m.dev.peek(ctx) // For its driver's grace.
		m.enter(recovering)
		m.recover(ctx)
	}
}

// tick takes a sample and acts on it. It returns when to take the next, on a
// beat that all NICs share.
func (m *machine) tick(ctx context.Context) time.Duration {
	beat := m.policy.Watchdog.Interval
	if ctx.Err() != nil {
		return beat
	}
	began, over := time.Now(), m.followPause()
	v := m.watch(ctx)
	m.resting, m.hurrying = false, v.Hurry != 0
	switch {
	case over && ctx.Err() == nil:
		m.endPause(ctx)
	case v.Hurry != 0:
		return max(v.Hurry-time.Since(began), v.Hurry/4)
	case v.Rest != 0 && m.mayRest():
		beat, m.resting = v.Rest, true
	case v.Calm && m.learner.reading == nil && m.move == nil:
		beat *= 2
	}
	return when.UntilBeat(beat)
}

// mayRest reports whether the machine itself has nothing to follow up.
func (m *machine) mayRest() bool {
	w := m.policy.Watchdog
	return !m.learner.busy(m.sample) && len(m.conditions) == 0 && m.move == nil && !m.path.failedOver &&
		time.Since(m.alertedAt) > w.Probe+w.Indirect
}

// watch returns the verdict on a sample, or none if the NIC is not in service.
func (m *machine) watch(ctx context.Context) (none watchdog.Verdict) {
	s, err := m.dev.sample(ctx)
	switch {
	case errors.Is(err, deadline.ErrTimeout), errors.Is(err, deadline.ErrStuck):
		m.awaitSample(ctx, err)
		return none
	case err != nil: // A failed reading is no evidence either way.
		m.log().Debug("sample failed", "error", err)
		return none
	}
	m.blockedAt = time.Time{}
	if m.follow(ctx, s) || m.phase == awaitingLink && m.followWait(ctx) {
		return none
	}

	m.dog.SetNICCount(m.sup.count())
	v := m.dog.Observe(time.Now(), m.sample)
	m.followPath(ctx, v.Errors, m.postErrors(v))
	m.followDoubt(ctx, v)
	if len(v.Fatal) > 0 && m.respond(ctx, v.Fatal) {
		return none
	}
	if len(v.Recovering) > 0 {
		m.leaveToDriver(ctx, v.Recovering)
	}
	if v.Query && m.paused() {
		m.answerFromSample()
	} else if v.Query {
		m.answer = m.dev.startQuery(ctx, v.Detail)
	}
	if err := m.dev.probe(ctx, v.Probe); err != nil {
		m.log().Debug("probe failed", "error", err)
	}
	m.followDriver(ctx, v.Suspect)
	m.learn(ctx, v.Suspect)
	if !v.Suspect && m.phase != heldBack {
		m.retryMissing(ctx)
	}
	if m.phase == suspended { // Only test frames could show that it works.
		m.incident.suspension.see(m.sample)
		return none
	}
	if m.phase != watching {
		m.endIfPassed(ctx, v.Suspect)
		return none
	}
	return v
}

// follow reports what has changed without being a fault, and whether that led to a recovery.
func (m *machine) follow(ctx context.Context, s nic.Sample) (recovered bool) {
	prev, first := m.sample, !m.seen
	m.sample, m.seen = s, true
	if s.Present && (!prev.Present || m.learner.identityDue(s)) {
		m.identify()
	}
	switch {
	case s.Withdrawn && !s.Present: // The watchdog tells of that.
	case s.Present && (!prev.Present || s.Epoch != prev.Epoch) && m.leftToDriver() && m.writes():
		m.takeFromDriver(ctx)
		return true
	case !s.Present && (prev.Present || prev.Withdrawn):
		m.post(ereports.Ereport{Class: ereports.LinkAbsent, Detail: "the interface was unplugged, unbound or moved away"})
	case s.Present && (first || !prev.Present || s.Epoch != prev.Epoch):
		if !first {
			m.post(ereports.Ereport{Class: ereports.LinkPresent, Detail: "the interface is back"})
		}
		if !first && m.paused() && !m.policy.Observe {
			m.leaveToOperator(ctx)
		}
		m.configureNew(ctx)
	}
	if m.sample.Carrier && !prev.Carrier {
		m.learner.readAllSoon()
	}
	if e, changed := m.link.follow(prev, m.sample, m.conditions[ereports.LinkFlapping] != ""); changed {
		m.post(e)
	}
	return false
}

// takeAnswer reports whether the answer calls for a sample at once.
func (m *machine) takeAnswer(r deadline.Result[nic.Answer]) (news bool) {
	m.answer = nil
	m.dog.Answer(r.Value, r.Err)
	if r.Err != nil {
		return m.resting
	}
	m.counters = r.Value.Counters
	usual, expected := m.link.trackSpeed(r.Value.Speed, m.record)
	m.dog.Expect(expected)
	if usual != m.record.Usual {
		m.record.Usual = usual
		m.save()
	}
	a := r.Value
	return m.hurrying || m.resting && (a.Detached || a.Receiver.Disabled || a.Receiver.Starved || a.Carrier != m.sample.Carrier)
}

// resample brings the view up to date, if the device lets it.
func (m *machine) resample(ctx context.Context) bool {
	s, err := m.dev.sample(ctx)
	if err != nil {
		return false
	}
	m.sample, m.seen = s, true
	if s.Present && !m.dev.dropping {
		m.id.Name = m.dev.raw.Info().Name
	}
	m.publish()
	return true
}

// forget drops all that was seen before a reset.
func (m *machine) forget() {
	m.dog.Restart()
	m.answer, m.blockedAt = nil, time.Time{}
	m.learner.discard()
}
