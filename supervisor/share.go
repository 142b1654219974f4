package supervisor

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// claims keeps recoveries that share a card or a bond from running at once. A
// claim is all or nothing, so none can deadlock.
type claims struct {
	mu    sync.Mutex
	held  map[claim]bool // guarded by mu
	freed chan struct{}  // guarded by mu; closed by the next release
}

// A claim is on a machine's device or on a bond.
type claim struct {
	machine *machine
	team    string
}

// take returns either a function that releases the claims, or a channel to
// wait on before trying again.
func (c *claims) take(wanted []claim) (release func(), retry <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		c.held, c.freed = map[claim]bool{}, make(chan struct{})
	}
	if slices.ContainsFunc(wanted, func(w claim) bool { return c.held[w] }) {
		return nil, c.freed
	}
	for _, w := range wanted {
		c.held[w] = true
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, w := range wanted {
			delete(c.held, w)
		}
		close(c.freed)
		c.freed = make(chan struct{})
	}, nil
}

// peer returns the other machine that supervises id, if any does.
func (m *machine) peer(id nic.Identity) *machine {
	for _, other := range m.sup.all() {
		v, _ := other.board.read()
		// An unbound function has no MAC to show.
		if other != m && v.id.Address == id.Address && (id.MAC == "" || id.MAC == v.id.MAC) {
			return other
		}
	}
	return nil
}

// relatives returns the machines whose devices any rung would hit.
func (m *machine) relatives() []*machine {
	var all []*machine
	for _, offer := range m.dev.raw.Info().Rungs {
		for _, id := range offer.Hits {
			if p := m.peer(id); p != nil && !slices.Contains(all, p) {
				all = append(all, p)
			}
		}
	}
	return all
}

// sharedENA returns that of an incident in which a relative is being recovered, or 0.
func (m *machine) sharedENA() ereports.ENA {
	for _, p := range m.relatives() {
		if v, _ := p.board.read(); v.phase == recovering && v.ena != 0 {
			return v.ena
		}
	}
	return 0
}

// awaitTurn claims the card and the bond, and meanwhile joins in others' resets.
func (m *machine) awaitTurn(ctx context.Context, inc *incident, try func(attempt) bool) (release func(), ok bool) {
	for {
		wanted := []claim{{machine: m}}
		for _, p := range m.relatives() {
			wanted = append(wanted, claim{machine: p})
		}
		// When no member works, there is nothing to protect by waiting.
		if info := m.dev.raw.Info(); info.Team != "" && info.TeamWorks {
			wanted = append(wanted, claim{team: info.Team})
		}
		release, retry := m.sup.claims.take(wanted)
		if release != nil {
			return release, true
		}
		select {
		case <-ctx.Done():
			_ = inc.replayed || try(recheck)
			return nil, false
		case <-retry:
		case <-time.After(recheckEvery):
			m.dev.allow(recheckEvery)
		case inv := <-m.invites:
			if !try(m.accept(inc, inv)) {
				return nil, false
			}
		}
	}
}
