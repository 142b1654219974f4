package supervisor

import (
	"context"
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

const (
	// clearedAfter is how long a doubted member must look well to get its bond back.
	clearedAfter = 500 * time.Millisecond
	// callEvery spaces out the calls to a member that may be deaf.
	callEvery = time.Second
	// callTakes is how long a call from another member has to arrive.
	callTakes = 15 * time.Millisecond
	// callsToHear are more than a switch that is cut off sends of its own.
	callsToHear = 3
)

// A leaver is a member that can say whether its bond uses it, and can safely be moved off it now.
type leaver interface {
	Leavable(faults nic.BusFault) bool
}

// An earlyMove is a move of a bond off a member that is only doubted. It is told
// as part of the incident or the silence that follows, or else when it is over.
type earlyMove struct {
	to       string
	why      watchdog.Finding
	at       time.Time
	after    time.Duration // the first sign
	from     nic.Sample
	unheard  int // calls that have yet to arrive, to clear it of a silence
	calls    int
	unwellAt time.Time
	curedAt  time.Time // the history's, at the move
}

// followDoubt moves a bond off a member at the first firm sign, and back if that comes to nothing.
func (m *machine) followDoubt(ctx context.Context, v watchdog.Verdict) {
	m.doubted = v.Doubt != nil || v.Suspect || m.move != nil
	if m.move != nil {
		m.reviewMove(ctx, v)
		return
	}
	dev, ok := m.dev.raw.(leaver)
	// The flow's end and the neighbours' silence may be the network's. A call from next door is not.
	unanswered := v.Hurry != 0 && !v.Calm && m.sample.RxStopped != 0
	if !ok || v.Doubt == nil && !unanswered || m.phase != watching || !m.writes() || m.silent() || !dev.Leavable(m.sample.Bus.Faults) {
		return
	}
	sinceCall := time.Since(m.path.calledAt)
	if unanswered && sinceCall >= callEvery {
		m.path.calledAt, sinceCall = time.Now(), 0
		m.dog.Called()
		m.callFromOtherMembers(ctx)
	}
	if f := v.Doubt; f != nil && (f.Certainty == watchdog.Certain || sinceCall >= callTakes && sinceCall < f.Age) {
		m.moveEarly(ctx, *f)
	}
}

func (m *machine) moveEarly(ctx context.Context, f watchdog.Finding) {
	began := time.Now()
	// Members that fail together must not each move to the other.
	m.sup.deciding.Lock()
	r := m.choose(evidence{now: began, trigger: byDoubt, certainty: f.Certainty, hostBusy: m.sample.HostBusy})
	m.publish()
	m.sup.deciding.Unlock()
	if r.action != failOver {
		return
	}
	spare, err := m.sup.find(r.spare)
	if err == nil {
		err = m.activate(ctx, spare) // This NIC is in doubt, so Leavable has stood in for mayWrite.
	}
	if err != nil {
		m.history.movedNeedlessly(time.Now())
		m.log().Warn("the bond was not moved", "error", err)
		return
	}
	now := time.Now()
	m.move = &earlyMove{to: r.spare, why: f, at: now, after: f.Age + now.Sub(began), from: m.sample, unwellAt: now, curedAt: m.history.curedAt}
	if f.Certainty != watchdog.Certain {
		m.move.unheard = callsToHear
	}
	m.log().Info(r.reason, "doubt", f.Detail)
}

func (m *machine) reviewMove(ctx context.Context, v watchdog.Verdict) {
	mv, s := m.move, m.sample
	if mv.unheard > 0 && m.phase == watching && m.awaitCalls(ctx) {
		return
	}
	if v.Suspect || v.Doubt != nil || mv.unheard > 0 || m.phase != watching {
		mv.unwellAt = time.Now()
	}
	cured, away := m.history.curedAt != mv.curedAt, time.Since(mv.at).Round(time.Millisecond)
	var outcome string
	switch {
	case s.Epoch != mv.from.Epoch || s.LinkChanges != mv.from.LinkChanges: // The bond has seen that, and follows its own rules.
		if !cured && m.phase == watching {
			outcome = "its link has changed since"
		}
	case min(time.Since(mv.unwellAt), time.Since(m.history.curedAt)) >= clearedAfter:
		outcome = fmt.Sprintf("that has passed, and it was moved back after %v", away)
		if !cured {
			m.history.movedNeedlessly(time.Now())
		}
		if err := m.activateIfFit(ctx, m); err != nil {
			outcome = "that has passed, but it could not be moved back: " + err.Error()
		}
	default:
		return
	}
	m.move = nil
	if outcome != "" {
		m.post(ereports.Ereport{Class: ereports.Failover, Detail: fmt.Sprintf("%s was moved to %s on a doubt (%s); %s", m.dev.raw.Info().Team, mv.to, mv.why.Detail, outcome)})
	}
}

// awaitCalls reports whether too few have arrived in time, so that the move has become a failover for silence.
func (m *machine) awaitCalls(ctx context.Context) bool {
	mv, s, w := m.move, m.sample, m.policy.Watchdog
	if s.Arrivals != mv.from.Arrivals {
		mv.from.Arrivals = s.Arrivals
		mv.unheard--
	}
	switch {
	case mv.unheard == 0 || !s.Carrier:
	case (mv.calls >= 2*callsToHear || !m.writes()) && time.Since(mv.at) >= w.RxStall:
		r := moveTo(m.dev.raw.Info().Team, mv.to)
		m.noteSilence(mv.why, r.reason)
		m.failOver(ctx, r)
		m.move = nil
		return true
	case m.writes() && time.Since(m.path.calledAt) >= w.Interval/2:
		m.path.calledAt = time.Now()
		mv.calls++
		m.callFromOtherMembers(ctx)
	}
	return false
}
