package supervisor

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
)

// A suspension is what has been seen of an interface while its recovery was suspended.
type suspension struct{ present, up bool }

func (p *suspension) see(s nic.Sample) { p.present, p.up = p.present || s.Present, p.up || s.Up }

// stoppedByOperator reports whether the interface has been set down or taken away since.
func (p suspension) stoppedByOperator(s nic.Sample) bool {
	return !s.Withdrawn && (p.up && !s.Up || p.present && !s.Present)
}

// suspend puts off the rest of a recovery. Its journal stays.
func (m *machine) suspend() {
	inc := m.incident
	inc.suspension, inc.resumed = suspension{}, true
	evidence := inc.outageEvidence(time.Now())
	maps.Copy(evidence, m.lossEvidence(inc))
	m.postLost(inc.ena(), inc.Cause+"; it is paused, so its recovery waits", evidence)
	inc.suspension.see(m.sample)
	m.enter(suspended)
}

// interrupted ends a recovery that a pause has cut short.
func (m *machine) interrupted(ctx context.Context) {
	m.incident.reply(fmt.Errorf("%s was paused before a reset had cured it; the recovery goes on after the pause", m.id.Name))
	m.resample(ctx) // What the last rung did must not look like the operator's doing.
	m.followPause()
	if !m.paused() { // It has been resumed already.
		m.resumeRecovery(ctx)
	}
}

// resumeRecovery goes on with a suspended recovery, which first looks whether any reset is still needed.
func (m *machine) resumeRecovery(ctx context.Context) {
	inc := m.incident
	inc.trigger, inc.resumed, inc.replayed = byAttempt, true, false
	if !m.history.climb.retryAt.IsZero() {
		m.history.climb.retryAt = time.Now()
	}
	m.enter(recovering)
	m.recover(ctx)
}

// leaveToOperator gives up what an incident had yet to do for an interface that
// was replaced or stopped in a pause. The loss ends once the NIC looks well.
func (m *machine) leaveToOperator(ctx context.Context) {
	inc := m.incident
	if inc == nil {
		return
	}
	inc.resumed, inc.replayed, inc.Carrier, inc.LinkFault = false, false, false, false
	inc.driverAt, inc.noLinkAt, inc.unhealthyAt = time.Time{}, time.Time{}, time.Now()
	m.history.climb = climb{}
	if m.record.Recovery.ENA != 0 {
		m.journal(ctx, state.Recovery{})
	}
	m.enter(heldBack)
}
