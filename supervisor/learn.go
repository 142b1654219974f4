package supervisor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// learn is called with each sample.
func (m *machine) learn(ctx context.Context, suspect bool) {
	l, s := &m.learner, m.sample
	// What a sick device says is still better than knowing nothing.
	known := m.record.Learned != nil
	if !s.Present || (s.Bus.Faults != 0 || s.Withdrawn) && known || m.record.Recovery.ENA != 0 && m.phase != awaitingLink {
		l.discard()
		return
	}
	if l.read != nil {
		m.remember(ctx, *l.read, l.scope)
		l.read, known = nil, true
	}
	// While a driver is at work, the host's settings are still the operator's.
	if hostOnly := known && m.leftToDriver(); hostOnly && l.hostIsDue(s) || !hostOnly && (!suspect || !known) && l.due(s, m.nextTurn) {
		if m.paused() { // The rest would be requests to the device.
			l.scope = nic.ScopeHost
		}
		ctx, l.cancel = context.WithCancel(ctx)
		l.reading = m.dev.startLearning(ctx, l.scope)
	}
}

// nextTurn gives each few NICs their own moment at which to be read again, so that they share a
// look at the host's processes. A reading goes through the whole host's tables, so many NICs get a longer round.
func (m *machine) nextTurn(now time.Time) time.Time {
	const few = 4
	all := m.sup.all()
	round := max(relearnEvery, time.Duration(len(all))*time.Second)
	turn := now.Truncate(round).Add(time.Duration(slices.Index(all, m)/few*few) * time.Second)
	for !turn.After(now) {
		turn = turn.Add(round)
	}
	return turn
}

// refresh learns at once.
func (m *machine) refresh(ctx context.Context) error {
	snap, err := m.dev.read(ctx)
	if err != nil {
		return fmt.Errorf("cannot read the settings of %s: %w", m.id.Name, err)
	}
	m.learner.abandon()
	m.remember(ctx, snap, nic.ScopeAll)
	return nil
}

// capture learns the host's latest changes, and asks nothing of the device.
func (m *machine) capture(ctx context.Context) (captured bool) {
	if m.sample.HostBusy {
		return false
	}
	snap, err := m.dev.capture(ctx)
	if err == nil {
		m.remember(ctx, snap, nic.ScopeHost)
	} else {
		m.log().Warn("using the settings as last learned", "error", err)
	}
	return err == nil
}

// remember takes a reading of what the host has set.
func (m *machine) remember(ctx context.Context, snap nic.Snapshot, scope nic.Scope) {
	if scope == nic.ScopeAll {
		m.know(snap.Properties)
		m.learner.known = m.learner.deviceChanges
	}
	changed, restarted := m.merge(snap, scope, m.sample.Carrier)
	if restarted {
		m.dog.Excuse()
	}
	if m.tellMissing(ctx) || changed {
		m.save()
	}
}

// adopt takes a reading of what a replay has left.
func (m *machine) adopt(ctx context.Context, want nic.Settings, snap nic.Snapshot) {
	m.replace(want, snap.Settings)
	if snap.Settings != nil {
		m.know(snap.Properties)
	}
	m.tellMissing(ctx)
	m.learner.discard()
	m.learner.startRetries()
}

// tellMissing makes what is missing a condition, less what has lapsed. It reports whether that changed the record.
func (m *machine) tellMissing(ctx context.Context) bool {
	m.dev.size = len(m.record.Learned) + len(m.record.Owed)
	r, text := m.dev.review(context.WithoutCancel(ctx), m.record.Owed), ""
	changed := m.dropMissing(r.lapsed, r.final)
	if len(m.record.Owed) > 0 {
		text = "these would not come back: " + strings.Join(r.stillMissing, ", ")
	}
	m.setCondition(missingSettings, text)
	return changed
}

// settle applies want until it all reads back, or will not.
func (m *machine) settle(ctx context.Context, want nic.Settings, link bool) {
	o, err := m.reconcile(ctx, goal{want: want, rounds: settleRounds, link: link})
	if err != nil {
		m.log().Warn("the settings are not all in place", "error", err)
	}
	m.adopt(ctx, want, o.snap)
}

// retryMissing tries again, for a minute after a replay, what would not come back
// then. A route may have waited for its address to be checked, or a bridge to forward.
func (m *machine) retryMissing(ctx context.Context) {
	if !m.learner.retryDue() || len(replayable(m.record.Owed, nil)) == 0 {
		return
	}
	ctx = context.WithoutCancel(ctx)
	if m.mayWrite(ctx) != nil || m.refresh(ctx) != nil {
		return
	}
	if o, err := m.reconcile(ctx, goal{want: m.unpinned(), rounds: 1}); err == nil {
		m.remember(ctx, o.snap, nic.ScopeAll)
	}
}
