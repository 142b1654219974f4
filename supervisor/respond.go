package supervisor

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// passedAfter is how long a lost NIC must look well to be restored without a check.
const passedAfter = 2 * time.Second

// summarise turns fatal findings into evidence.
func summarise(findings []watchdog.Finding, now time.Time) evidence {
	e := evidence{now: now, certainty: findings[0].Certainty, onset: now}
	if findings[0].Class == ereports.DriverExit {
		e.trigger = byCrash
	}
	for _, f := range findings {
		e.remedy = harsher(e.remedy, cmp.Or(f.Remedy, nic.RungLink))
		if onset := now.Add(-f.Age); onset.Before(e.onset) {
			e.onset = onset
		}
	}
	if e.remedy == nic.RungLink && slices.ContainsFunc(findings, func(f watchdog.Finding) bool { return f.Remedy == nic.RungMend }) {
		e.remedy = nic.RungMend // The stall follows from the rest.
	}
	return e
}

// respond acts on fatal findings, and reports whether it ran a recovery.
func (m *machine) respond(ctx context.Context, findings []watchdog.Finding) bool {
	e := summarise(findings, time.Now())
	e.hostBusy, e.linkUpAt = m.sample.HostBusy, m.link.returnedAt
	r, started := m.decide(e, func(inc *incident) {
		told := m.phase == heldBack && inc.Cause != ""
		findings[0].Certainty = inc.certainty
		inc.blame(findings)
		if told {
			inc.findings = nil
		}
		// The fault itself may have taken the link down, unless the back end was there to see.
		inc.Carrier = inc.Carrier || m.sample.Carrier || m.sample.Failure == nil && m.link.upWithin(m.policy.Watchdog.Grace+m.policy.Watchdog.Command)
		inc.LinkFault = inc.LinkFault || inc.Carrier && !m.sample.Carrier && (m.phase == watching || m.leftToDriver())
	})
	switch {
	case started:
		if !m.replaceDriver(ctx, r.rung) {
			m.recover(ctx)
		}
	case r.certainty != watchdog.Certain:
		m.noteSilence(findings[0], r.reason)
		if r.action == failOver {
			m.failOver(ctx, r)
		}
	default:
		m.holdBack(ctx, findings, r.reason)
	}
	return started
}

// choose adds what the machine knows to the evidence.
func (m *machine) choose(e evidence) response {
	e.pausedUntil = m.pauseEnd(&m.account)
	return choose(e, m.offers(), m.history, m.policy)
}

// decide chooses, and if that calls for a recovery opens its incident, which
// describe completes. It does both in one step, since the members of a bond
// and the ports of a card are sampled together, and so fail at the same moment.
func (m *machine) decide(e evidence, describe func(*incident)) (r response, started bool) {
	m.sup.deciding.Lock()
	defer m.sup.deciding.Unlock()
	r = m.choose(e)
	if r.action != reset && r.action != backOff {
		return r, false
	}
	inc := m.open(m.sharedENA())
	inc.trigger, inc.reason, inc.repeats, inc.Rung = e.trigger, r.reason, r.repeats, cmp.Or(r.rung, e.remedy)
	inc.setCertainty(r.certainty)
	describe(inc)
	m.enter(recovering)
	return r, true
}

// open returns the incident in hand, or else a new one, with the given ENA if that is not 0.
func (m *machine) open(ena ereports.ENA) *incident {
	if m.incident == nil {
		m.incident = &incident{discarded: m.sample.Discarded}
		m.incident.ENA = uint64(cmp.Or(ena, ereports.NewENA()))
	}
	return m.incident
}

// holdBack reports a loss that is not being acted on.
func (m *machine) holdBack(ctx context.Context, findings []watchdog.Finding, reason string) {
	inc := m.open(0)
	inc.unhealthyAt = time.Now()
	if m.phase == watching {
		inc.blame(findings)
		inc.needsQuery = !m.paused() && slices.ContainsFunc(findings, func(f watchdog.Finding) bool { return f.Class == ereports.DeviceNoResponse })
		m.postCause(ctx, inc)
		m.postLost(inc.ena(), inc.Cause+"; "+reason, m.lossEvidence(inc))
		m.enter(heldBack)
	}
}

// endIfPassed ends a loss that has passed by itself, or whose interface
// someone has set down or taken away.
func (m *machine) endIfPassed(ctx context.Context, suspect bool) {
	inc := m.incident
	if suspect || m.sample.Up && (!m.sample.Carrier || m.paused() && inc.needsQuery) {
		inc.unhealthyAt = time.Now()
	}
	if time.Since(inc.unhealthyAt) < passedAfter {
		return
	}
	how := "the fault has passed without a reset by nicwarden"
	if inc.trigger == byDriver {
		how = "back in service after its driver's own recovery"
	}
	if !m.sample.Up {
		how = "no longer counted as lost, since the interface has been set down or taken away"
	}
	if inc.trigger != byDriver {
		m.learner.stopRetries()
	}
	m.closeIncident(ctx, how, inc.outageEvidence(inc.unhealthyAt))
}
