package supervisor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// An invitation asks a machine to prepare for another's reset, which hits it too.
type invitation struct {
	ena   ereports.ENA
	host  string
	rung  nic.Rung
	limit time.Duration   // of the wait for done
	ready chan struct{}   // closed by the guest once it is in drop-mode
	done  <-chan struct{} // closed by the host once the reset is over
}

// peerTimeout allows for a guest that is still checking itself after the previous rung.
func (m *machine) peerTimeout() time.Duration {
	return 2*m.policy.LinkTimeout + applyFactor*m.dev.timeout
}

// invitePeers returns when every device that a rung hits is in drop-mode.
func (m *machine) invitePeers(offer nic.Offer, inc *incident) (done func(), err error) {
	over := make(chan struct{})
	patience := time.NewTimer(m.dev.allow(m.peerTimeout()))
	defer patience.Stop()
	for _, id := range offer.Hits {
		inv := &invitation{ena: inc.ena(), host: m.id.Name, rung: offer.Rung, limit: m.peerTimeout() + m.dev.resetLimit(offer.Rung),
			ready: make(chan struct{}), done: over}
		if p := m.peer(id); p == nil || !p.invite(inv, patience.C) {
			close(over)
			return nil, fmt.Errorf("it would also reset %s, which is not ready for that", cmp.Or(id.Name, id.Address))
		}
	}
	return func() { close(over) }, nil
}

// invite runs on the host's goroutine.
func (m *machine) invite(inv *invitation, patience <-chan time.Time) bool {
	for invites := m.invites; ; {
		v, changed := m.board.read()
		if v.phase == stopped || v.paused() {
			return false
		}
		select {
		case invites <- inv:
			invites = nil
		case <-inv.ready:
			return true
		case <-changed:
		case <-patience:
			return false
		}
	}
}

// join takes a working NIC through another's reset, as part of the same incident.
func (m *machine) join(ctx context.Context, inv *invitation) {
	if m.paused() { // The host sees that, and gives up.
		return
	}
	inc := m.open(inv.ena)
	inc.trigger, inc.invite, inc.Rung, inc.Carrier = byRequest, inv, nic.RungLink, inc.Carrier || m.sample.Carrier
	inc.Cause = fmt.Sprintf("the reset of %s by %s hits this NIC too", inv.host, inv.rung)
	inc.begin(time.Now())
	m.enter(recovering)
	m.recover(ctx)
}

func (m *machine) accept(inc *incident, inv *invitation) attempt {
	name := fmt.Sprintf("%s of %s", inv.rung, inv.host)
	return attempt{name, inv.rung, func(context.Context) error {
		m.dev.allow(inv.limit)
		close(inv.ready)
		<-inv.done // The host's reset has a deadline.
		inc.note(name)
		m.dev.resetCount++
		return nil
	}}
}

// recheckAfterHost gives a guest that failed its check another, once the host has finished.
// A virtual function cannot send while its NIC is still coming back, and needs no reset for that.
func (m *machine) recheckAfterHost(ctx context.Context, inc *incident, try func(attempt) bool) (goOn bool) {
	release, ok := m.awaitTurn(ctx, inc, try)
	if !ok {
		return false
	}
	defer release()
	return try(recheck)
}
