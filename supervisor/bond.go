package supervisor

import (
	"context"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
)

// A member is a device that can do its part in a bond. Not every back end's can.
type member interface {
	// Movable reports whether its bond has one active member, which can be chosen.
	Movable() bool
	// Activate makes the bond use it.
	Activate(ctx context.Context) error
	// Broadcast sends a frame that the other members should receive.
	Broadcast(ctx context.Context) error
}

// broadcastFromOthers gives a member on standby something to hear. It may not
// ask the neighbours, and on a quiet segment would seem deaf.
func (m *machine) broadcastFromOthers(ctx context.Context) {
	for _, other := range m.members(m.dev.raw.Info().Team) {
		if v, _ := other.board.read(); v.phase == watching && !v.paused() && v.sample.Carrier && other.policy.Watchdog.Probe != 0 {
			if err := m.dev.onMember(ctx, other.dev.raw, member.Broadcast); err != nil {
				m.log().Debug("calling from another member", "error", err)
			}
		}
	}
}

// bondIsSilent reports whether the member that took over has yet to get an
// answer. Until then, frames from it show only that this one can hear.
func (m *machine) bondIsSilent() bool {
	if !m.silent() {
		return false
	}
	b := m.bond(m.dev.raw.Info().Team)
	return b.spare != "" && b.answeredAt.Before(m.path.silentAt)
}

func (m *machine) failOver(ctx context.Context, r response) {
	m.history.failedOverAt = time.Now()
	if m.move != nil && m.move.to == r.spare { // Its neighbours may have answered already, and are not asked again soon.
		m.history.failedOverAt, m.path.silentAt = m.move.at, m.move.at
	}
	if spare, err := m.sup.find(r.spare); err == nil {
		m.path.failedOver, m.move = m.moveBond(ctx, spare, r.reason), nil
	}
}

func (m *machine) reviewFailover(ctx context.Context) {
	r := m.choose(evidence{now: time.Now(), trigger: byFailover})
	m.path.failedOver = r.action == wait
	if r.action == failBack && m.phase == watching {
		m.moveBond(ctx, m, r.reason)
	}
}

func (m *machine) moveBond(ctx context.Context, to *machine, reason string) (moved bool) {
	err := m.activateIfFit(ctx, to)
	if err == nil {
		m.post(ereports.Ereport{Class: ereports.Failover, ENA: m.degradedENA, Detail: reason})
	} else {
		m.log().Warn("the bond was not moved", "error", err)
	}
	return err == nil
}

// activateIfFit checks this NIC first, since a move changes its receive filters too.
func (m *machine) activateIfFit(ctx context.Context, to *machine) error {
	if err := m.mayWrite(ctx); err != nil {
		return err
	}
	return m.activate(ctx, to)
}

// activate also has the member ask its neighbours without delay.
func (m *machine) activate(ctx context.Context, to *machine) error {
	err := m.dev.onMember(ctx, to.dev.raw, member.Activate)
	select {
	case to.nudges <- struct{}{}:
	default:
	}
	return err
}

func (m *machine) bond(name string) bond {
	b := bond{name: name}
	for _, other := range m.members(name) {
		v, _ := other.board.read()
		if v.phase == recovering || v.phase == awaitingLink && time.Since(v.noLinkAt) < m.policy.SilencePatience {
			b.resetting = v.id.Name
		}
		if dev, ok := other.dev.raw.(member); ok && dev.Movable() && !other.policy.Observe && other.policy.Watchdog.Probe != 0 && !v.paused() && v.working() && !v.doubted {
			b.spare = v.id.Name
		}
		if v.answeredAt.After(b.answeredAt) {
			b.answeredAt = v.answeredAt
		}
	}
	return b
}

// workingMembers names the other members of a bond that have a link and show no fault.
func (m *machine) workingMembers(bond string) (names []string) {
	for _, other := range m.members(bond) {
		if v, _ := other.board.read(); v.working() {
			names = append(names, v.id.Name)
		}
	}
	return names
}

func (v view) working() bool {
	return v.phase == watching && v.sample.Carrier && broken(v.sample) == nil && !v.silent()
}

// members returns the other machines of a bond.
func (m *machine) members(bond string) []*machine {
	if bond == "" {
		return nil
	}
	return slices.DeleteFunc(m.sup.all(), func(other *machine) bool { return other == m || other.dev.raw.Info().Team != bond })
}
