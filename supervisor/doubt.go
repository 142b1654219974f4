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
	// broadcastEvery spaces out the broadcasts to a member that may be deaf.
	broadcastEvery = time.Second
	// broadcastTakes is how long a broadcast from another member has to arrive.
	broadcastTakes = 15 * time.Millisecond
	// broadcastsToHear are more than a switch that is cut off sends of its own.
	broadcastsToHear = 3
)

// A leaver is a member that can say whether its bond uses it, and can safely be moved off it now.
type leaver interface {
	Leavable(faults nic.BusFault) bool
}

// An earlyMove is a move of a bond off a member that is only doubted. It is told
// as part of the incident or the silence that follows, or else when it is over.
type earlyMove struct {
	to          string
	why         watchdog.Finding
	at          time.Time
	after       time.Duration // the first sign
	from        nic.Sample
	unheard     int // broadcasts that have yet to arrive, to clear it of a silence
	calls       int
	unhealthyAt time.Time
	curedAt     time.Time // the history's, at the move
}

// followDoubt moves a bond off a member at the first firm sign, and back if that comes to nothing.
func (m *machine) followDoubt(ctx context.Context, v watchdog.Verdict) {
	m.doubted = v.Doubt != nil || v.Suspect || m.move != nil
	if m.move != nil {
		m.reviewMove(ctx, v)
		return
	}
	dev, ok := m.dev.raw.(leaver)
	// The flow's end and the neighbours' silence may be the network's. Another member's broadcast is not.
	unanswered := v.Hurry != 0 && !v.Calm && m.sample.RxStopped != 0
	if !ok || v.Doubt == nil && !unanswered || m.phase != watching || !m.writes() || m.silent() || !dev.Leavable(m.sample.Bus.Faults) {
		return
	}
	sinceBroadcast := time.Since(m.path.broadcastAt)
	if unanswered && sinceBroadcast >= broadcastEvery {
		m.path.broadcastAt, sinceBroadcast = time.Now(), 0
		m.dog.ExpectBroadcast()
		m.broadcastFromOthers(ctx)
	}
	if f := v.Doubt; f != nil && (f.Certainty == watchdog.Certain || sinceBroadcast >= broadcastTakes && sinceBroadcast < f.Age) {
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
	m.move = &earlyMove{to: r.spare, why: f, at: now, after: f.Age + now.Sub(began), from: m.sample, unhealthyAt: now, curedAt: m.history.curedAt}
	if f.Certainty != watchdog.Certain {
		m.move.unheard = broadcastsToHear
	}
	m.log().Info(r.reason, "doubt", f.Detail)
}

func (m *machine) reviewMove(ctx context.Context, v watchdog.Verdict) {
	mv, s := m.move, m.sample
	if mv.unheard > 0 && m.phase == watching && m.awaitBroadcasts(ctx) {
		return
	}
	if v.Suspect || v.Doubt != nil || mv.unheard > 0 || m.phase != watching {
		mv.unhealthyAt = time.Now()
	}
	cured, away := m.history.curedAt != mv.curedAt, time.Since(mv.at).Round(time.Millisecond)
	var outcome string
	switch {
	case s.Epoch != mv.from.Epoch || s.LinkChanges != mv.from.LinkChanges: // The bond has seen that, and follows its own rules.
		if !cured && m.phase == watching {
			outcome = "its link has changed since"
		}
	case min(time.Since(mv.unhealthyAt), time.Since(m.history.curedAt)) >= clearedAfter:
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

// awaitBroadcasts reports whether too few have arrived in time, so that the move has become a failover for silence.
func (m *machine) awaitBroadcasts(ctx context.Context) bool {
	mv, s, w := m.move, m.sample, m.policy.Watchdog
	if s.Arrivals != mv.from.Arrivals {
		mv.from.Arrivals = s.Arrivals
		mv.unheard--
	}
	switch {
	case mv.unheard == 0 || !s.Carrier:
	case (mv.calls >= 2*broadcastsToHear || !m.writes()) && time.Since(mv.at) >= w.RxStall:
		r := moveTo(m.dev.raw.Info().Team, mv.to)
		m.noteSilence(mv.why, r.reason)
		m.failOver(ctx, r)
		m.move = nil
		return true
	case m.writes() && time.Since(m.path.broadcastAt) >= w.Interval/2:
		m.path.broadcastAt = time.Now()
		mv.calls++
		m.broadcastFromOthers(ctx)
	}
	return false
}
