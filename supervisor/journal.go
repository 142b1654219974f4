package supervisor

import (
	"context"
	"time"

	"github.com/nicwarden/nicwarden/state"
)

// diskWait is how long a recovery waits for its journal.
const diskWait = 250 * time.Millisecond

func (m *machine) save() {
	m.record.Identity = m.dev.raw.Info().Identity
	m.record.Identity.Address, m.record.Identity.MAC, m.record.Identity.Name = m.id.Address, m.id.MAC, m.id.Name
	m.asked.put(m.record, m.paused())
}

func (m *machine) saveTold(told state.Told) {
	m.record.Told = told
	m.save()
}

// journal records a recovery before its next step, if the disk is quick enough.
func (m *machine) journal(ctx context.Context, r state.Recovery) {
	m.record.Recovery = r
	m.save()
	m.awaitDisk(ctx)
}

func (m *machine) awaitDisk(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, m.dev.allow(m.dev.scaled(diskWait)))
	defer cancel()
	if err := m.sup.cfg.Store.Sync(ctx); err != nil {
		m.log().Warn("going on from memory", "error", err)
	}
}
