package supervisor

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/lane"
	"github.com/nicwarden/nicwarden/internal/when"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

// calmFor is how long a NIC that nobody reset must look well to be restored.
const calmFor = 2 * time.Second

// A machine supervises one NIC from one goroutine, which alone changes its state.
//
//	            condition               fatal finding, or reset
//	degraded <-------------> ok -----------------------------------> lost
//	    ^                   ^  ^     reset, replay and check pass     | ^
//	    +-------------------|--+--------------------------------------+ | ladder fails:
//	                        v                                         +-+ back off
//	                      absent
type machine struct {
	sup    *Supervisor
	dev    *device
	policy Policy
	board  board

	requests chan func(context.Context) // served only in service
	orders   chan order                 // served in service, and while backing off
	invites  chan *invitation           // served whenever the machine waits
	retire   atomic.Bool                // what fma has decided
	stop     func()                     // ends the goroutine, and waits for it; nil until it starts

	// The rest belongs to the goroutine.
	view
	dog         *watchdog.Watchdog
	answer      <-chan lane.Result[nic.Answer]
	learner     learner
	restraint   restraint
	folder      folder
	degradedENA ereports.ENA
	confirmBy   time.Time // for what an earlier process left degraded
	lostAt      time.Time // zero if an earlier process saw it
	speedSince  time.Time
	drift       string    // as the last audit found it
	carrierAt   time.Time // when the link was last up
	linkGone    bool      // by nobody's doing on this host
	linkTold    bool      // link.down was posted
	identified  [2]uint64 // the Epoch and HostChanges at the last look at its identity
	calm        bool      // the last sample left nothing to follow up
	troubledAt  time.Time // when the NIC last looked unwell
}

func newMachine(s *Supervisor, dev nic.Device, p Policy) *machine {
	if p.Observe {
		p.Watchdog.Probe = 0
	}
	m := &machine{
		sup: s, dev: newDevice(dev, p.Watchdog.Command), policy: p, dog: watchdog.New(p.Watchdog), folder: folder{},
		requests: make(chan func(context.Context)), orders: make(chan order), invites: make(chan *invitation),
	}
	info := dev.Info()
	m.id, m.driver = info.Identity, info.Driver
	m.record = s.cfg.Store.Get(m.id)
	m.recovering = m.record.Recovery.ENA != 0 && m.record.Boot == s.cfg.Boot && !p.Observe
	m.show()
	return m
}

func (m *machine) show() { m.board.show(m.view) }

func (m *machine) run(ctx context.Context) {
	defer func() {
		m.postFolded(true)
		m.stopped = true
		m.show()
	}()
	m.begin(ctx)
	tick := time.NewTimer(m.untilBeat())
	defer tick.Stop()
	alerts := m.dev.raw.Info().Alerts
	for m.tick(ctx); ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-tick.C:
			m.tick(ctx)
			tick.Reset(m.untilBeat())
		case <-alerts:
			m.tick(ctx)
		case r := <-m.answer:
			m.answer = nil
			if m.dog.Answer(r.Value, r.Err); r.Err == nil {
				m.counters = r.Value.Counters
				m.gauge(r.Value.Speed)
			}
		case r := <-m.learner.reading:
			m.learner.finish(r, m.log())
		case request := <-m.requests:
			request(ctx)
		case o := <-m.orders:
			m.obey(ctx, o)
		case inv := <-m.invites:
			m.join(ctx, inv)
		}
	}
}

// untilBeat times the samples of all NICs alike.
func (m *machine) untilBeat() time.Duration {
	if m.calm {
		return when.UntilBeat(2 * m.policy.Watchdog.Interval)
	}
	return when.UntilBeat(m.policy.Watchdog.Interval)
}

// begin takes up what an earlier process left.
func (m *machine) begin(ctx context.Context) {
	left, told := m.record.Recovery, m.record.Told
	why := "it was lost when the daemon last stopped"
	if m.record.Boot != m.sup.cfg.Boot {
		m.record = state.Record{Pinned: m.record.Pinned, Usual: m.record.Usual, Told: told, Boot: m.sup.cfg.Boot}
		left, why = state.Recovery{}, "it was lost when the host restarted"
	}
	m.confirmBy = time.Now().Add(confirmWithin)
	switch {
	case left.ENA == 0 && told.Lost != 0:
		m.ena, m.lost, m.troubledAt = ereports.ENA(told.Lost), why, time.Now()
	case left.ENA == 0:
	case m.policy.Observe:
		m.log().Warn("an unfinished recovery stays unfinished, because this run only observes", "cause", left.Cause)
	default:
		m.recover(ctx, &incident{Recovery: left, resumed: true})
	}
}

// tick takes a sample and acts on it.
func (m *machine) tick(ctx context.Context) {
	if m.calm = false; ctx.Err() != nil {
		return
	}
	s, err := m.dev.sample(ctx)
	switch {
	case errors.Is(err, lane.ErrTimeout), errors.Is(err, lane.ErrStuck):
		f := watchdog.NoResponse(fmt.Sprintf("command timeout: reading the device's counters: %v", err))
		f.Age = m.policy.Watchdog.Command
		m.fault(ctx, []watchdog.Finding{f})
		return
	case err != nil: // A failed reading is no evidence either way.
		m.log().Debug("sample failed", "error", err)
		return
	}
	m.follow(ctx, s)

	v := m.dog.Observe(time.Now(), m.sample)
	m.postErrors(v)
	if len(v.Fatal) > 0 && m.fault(ctx, v.Fatal) {
		return
	}
	if v.Query {
		m.answer = m.dev.startQuery(ctx, v.Detail)
	}
	if err := m.dev.probe(ctx, v.Probe); err != nil {
		m.log().Debug("probe failed", "error", err)
	}
	if m.learn(ctx, v.Suspect); !v.Suspect && !m.policy.Observe && s.Present && s.Bus.Faults == 0 {
		m.repay(ctx)
	}
	m.convalesce(v.Suspect)
	m.calm = v.Calm && m.lost == "" && m.learner.reading == nil
	m.show()
}

// follow reports what has changed without being a fault.
func (m *machine) follow(ctx context.Context, s nic.Sample) {
	prev, first := m.sample, !m.seen
	m.sample, m.seen = s, true
	if now := [2]uint64{s.Epoch, s.HostChanges}; s.Present && (now != m.identified || !prev.Present) {
		m.identified = now
		m.identify()
	}
	switch {
	case !s.Present && prev.Present:
		m.post(ereports.Ereport{Class: ereports.LinkAbsent, Detail: "the interface was unplugged, unbound or moved away"})
	case s.Present && (first || !prev.Present || s.Epoch != prev.Epoch):
		if !first {
			m.post(ereports.Ereport{Class: ereports.LinkPresent, Detail: "the interface is back"})
		}
		m.welcome(ctx)
	case s.Present && s.RxPackets != prev.RxPackets && m.conditions[silent] != "":
		m.setCondition(silent, "")
	}
	if m.sample.Carrier {
		if m.carrierAt = time.Now(); !prev.Carrier {
			m.learner.allDue = time.Time{}
		}
	}
	m.linkGone = !m.sample.Carrier && (m.linkGone || m.sample.Up && prev.Carrier)
	switch {
	case m.conditions[ereports.LinkFlapping] != "": // That ereport counts them.
	case m.linkGone && !m.linkTold:
		m.linkTold = true
		m.post(ereports.Ereport{Class: ereports.LinkDown, Detail: "the link is down"})
	case !m.linkGone && m.linkTold:
		m.linkTold = false
		m.post(ereports.Ereport{Class: ereports.LinkUp, Detail: "the link is up"})
	}
}

// fault acts on fatal findings, and reports whether it ran a recovery.
func (m *machine) fault(ctx context.Context, findings []watchdog.Finding) bool {
	m.troubledAt = time.Now()
	inc, wait := m.restraint.plan(findings, m.ladder())
	// The fault itself may have taken the link down, unless the back end was there to see.
	inc.Carrier = m.sample.Carrier || m.sample.Failure == nil && time.Since(m.carrierAt) < m.policy.Watchdog.Grace+m.policy.Watchdog.Command
	switch {
	case m.policy.Observe:
		m.standBy(ctx, inc, fmt.Sprintf("only observing; would have reset by %s", inc.Rung))
	case wait > 0:
		m.standBy(ctx, inc, fmt.Sprintf("earlier resets did not help, so the next waits %v", wait.Round(time.Second)))
	case inc.Hearsay && m.claimTeam() != nil:
		m.standBy(ctx, inc, "another member of its bond is being reset first")
	default:
		m.recover(ctx, inc)
		return true
	}
	return false
}

// standBy reports a loss that is not being acted on.
func (m *machine) standBy(ctx context.Context, inc *incident, why string) {
	if m.lost == "" {
		m.ena = ereports.NewENA()
		m.postFatal(ctx, inc.findings)
		inc.Began = time.Now().Add(-inc.findings[0].Age)
		m.postLost(inc, inc.Cause+"; "+why)
	}
}

// convalesce ends a loss that passed without a reset.
func (m *machine) convalesce(suspect bool) {
	switch {
	case m.lost == "":
	case suspect || m.sample.Up && !m.sample.Carrier:
		m.troubledAt = time.Now()
	case time.Since(m.troubledAt) >= calmFor:
		m.restraint.passed()
		evidence := map[string]string{}
		if !m.lostAt.IsZero() {
			evidence[ereports.OutageMS] = milliseconds(m.troubledAt.Sub(m.lostAt))
			evidence[ereports.BeganAt] = m.lostAt.Format(time.RFC3339Nano)
		}
		m.postBack("the fault has passed without a reset by nicwarden", evidence)
	}
}

// forget drops all that was seen before a reset.
func (m *machine) forget() {
	m.dog.Restart()
	m.answer = nil
	m.learner.discard()
}
