package supervisor

import (
	"context"
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/when"
	"github.com/nicwarden/nicwarden/watchdog"
)

// blockedTicks is how often the loop must find a sample still held up after its
// deadline. On a starved host the deadline alone shows only that nothing ran.
const blockedTicks = 20

// awaitSample is for a sample that has not returned. A driver that resets or
// dumps its device holds up reads of config space, while frames may still flow.
func (m *machine) awaitSample(ctx context.Context, err error) {
	if m.blockedAt.IsZero() {
		m.blockedAt, m.blocked = time.Now().Add(-m.policy.Watchdog.Command), 0
	}
	m.blocked++
	if m.blocked <= blockedTicks {
		return
	}
	f := watchdog.NoResponse(fmt.Sprintf("command timeout: reading the device's counters: %v", err))
	f.Age = time.Since(m.blockedAt)
	switch {
	case f.Age >= m.sample.Grace:
		m.respond(ctx, []watchdog.Finding{f})
	case m.conditions[f.Class] == "":
		detail := "the device cannot be read; its driver may be at work on it, and is left alone for up to " + when.Brief(m.sample.Grace)
		m.degradedENA = m.post(ereports.Ereport{Class: f.Class, Detail: detail}).ENA
		m.setCondition(f.Class, detail)
	}
}
