package supervisor

import (
	"context"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// grace is how long the NIC's driver is left alone to recover it.
func (m *machine) grace() time.Duration { return max(m.policy.Watchdog.Grace, m.sample.Grace) }

// leaveToDriver reports a loss that the driver's own recovery may end.
func (m *machine) leaveToDriver(ctx context.Context, findings []watchdog.Finding) {
	inc := m.open(0)
	if m.phase == watching {
		inc.trigger, inc.Rung = byDriver, nic.RungLink
		inc.Carrier = m.link.upWithin(findings[0].Age + m.policy.Watchdog.Grace)
	}
	r := m.choose(evidence{now: time.Now(), trigger: byDriver, grace: m.grace()})
	m.holdBack(ctx, findings, r.reason)
	inc.driverAt, inc.driverTold = time.Now(), inc.driverTold || findings[0].Count > 0
	if !m.sample.Present && m.writes() && (m.record.Recovery.ENA == 0 || inc.Whole) {
		inc.Whole = false
		m.journal(ctx, inc.Recovery) // Else the next process would take the new interface for an operator's.
	}
}

// leftToDriver reports whether the NIC's state is its driver's doing, and so its device is not to be learned from.
func (m *machine) leftToDriver() bool {
	return m.incident != nil && time.Since(m.incident.driverAt) < m.policy.SilencePatience
}

// takeFromDriver does steps 5 and 6 for an interface that a driver's own recovery has made.
func (m *machine) takeFromDriver(ctx context.Context) {
	inc := m.incident
	inc.trigger, inc.resumed, inc.replayed, inc.driverAt = byDriver, true, false, time.Time{}
	m.enter(recovering)
	m.recover(ctx)
}

// followDriver puts back what a recovery that has kept the interface has lost.
func (m *machine) followDriver(ctx context.Context, suspect bool) {
	if !m.leftToDriver() || suspect || m.sample.Up && !m.sample.Carrier {
		return
	}
	m.incident.driverAt = time.Time{}
	ctx = context.WithoutCancel(ctx)
	// Some changes by an operator detach the device too, and any may have been made meanwhile.
	untouched := m.incident.driverTold && m.sample.DeviceChanges == m.learner.known
	if untouched && m.sample.Up && m.writes() && m.record.Learned != nil && m.capture(ctx) {
		m.settle(ctx, m.want(), true)
	}
}
