package supervisor

import (
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// A view is what others may see of a machine. Its maps are never changed in place.
type view struct {
	profile
	account
	phase    phase
	observed bool
	ena      ereports.ENA // of the incident in hand
	noLinkAt time.Time    // likewise
	settling bool         // likewise

	sample     nic.Sample
	seen       bool // a sample has been taken
	counters   nic.Counters
	speed      uint32
	answeredAt time.Time // by a neighbour
	dropping   bool
	doubted    bool
	resets     uint64
}

func (m *machine) view() view {
	v := view{profile: m.profile, account: m.account, phase: m.phase, observed: m.policy.Observe,
		sample: m.sample, seen: m.seen, counters: m.counters, speed: m.link.speed, answeredAt: m.path.answeredAt,
		dropping: m.dev.dropping, doubted: m.doubted, resets: m.dev.resetCount}
	if m.incident != nil {
		v.ena, v.noLinkAt, v.settling = m.incident.ena(), m.incident.noLinkAt, m.incident.settling
	}
	return v
}

func (m *machine) publish() { m.board.show(m.view()) }

func (v *view) service() Service {
	switch {
	case v.loss != "":
		return Lost
	case v.seen && !v.sample.Present:
		return Absent
	case len(v.conditions) > 0:
		return Degraded
	}
	return OK
}

func (v *view) link() string {
	switch {
	case !v.sample.Present:
		return "absent"
	case !v.sample.Up:
		return "off"
	case !v.sample.Carrier:
		return "down"
	}
	return "up"
}

// A board shows a machine's latest view, so that no reader waits for the machine.
type board struct {
	mu      sync.Mutex
	view    view          // guarded by mu
	changed chan struct{} // guarded by mu; closed by the next show
}

func (b *board) show(v view) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.view = v
	if b.changed != nil {
		close(b.changed)
		b.changed = nil
	}
}

func (b *board) read() (view, <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.changed == nil {
		b.changed = make(chan struct{})
	}
	return b.view, b.changed
}
