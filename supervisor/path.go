package supervisor

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// A path follows whether anything is heard from beyond the NIC. Trouble there
// is a condition that only the network's answer ends: not a reset, nor a new link.
type path struct {
	epoch, received, replies uint64 // in the last sample that was watched
	answeredAt               time.Time
	silentAt                 time.Time // when the present trouble was told
	broadcastAt              time.Time // by the other members of its bond
	oneWay                   bool      // frames arrive in the present trouble, though no answers
	failedOver               bool      // and the other member has yet to prove itself
}

// follow reports whether a sample shows new frames, and new answers.
func (p *path) follow(s nic.Sample) (heard, answered bool) {
	if s.Epoch == p.epoch {
		heard, answered = s.RxPackets != p.received, s.Replies != p.replies
	}
	p.epoch, p.received, p.replies = s.Epoch, s.RxPackets, s.Replies
	if answered {
		p.answeredAt = time.Now()
	}
	return heard || answered, answered
}

// followPath takes the errors that have just been posted, and their ENAs.
func (m *machine) followPath(ctx context.Context, errs []watchdog.Finding, enas map[condition]ereports.ENA) {
	s := m.sample
	heard, answered := m.path.follow(s)
	if heard || !s.Up {
		m.history.unheard = false
		m.setCondition(silentSinceReset, "")
	}
	if answered || !s.Up || heard && !m.asks() && !m.bondIsSilent() {
		m.endSilence()
	} else if i := slices.IndexFunc(errs, func(f watchdog.Finding) bool { return f.Class == ereports.LinkSilent }); i >= 0 {
		m.path.oneWay, m.degradedENA = true, cmp.Or(m.degradedENA, enas[ereports.LinkSilent])
		m.setCondition(ereports.LinkSilent, errs[i].Detail)
	}
	if m.path.failedOver {
		m.reviewFailover(ctx)
	}
	if m.silent() && s.Carrier && s.Neighbours == 0 && time.Since(m.path.broadcastAt) >= m.policy.Watchdog.Probe {
		m.path.broadcastAt = time.Now()
		m.broadcastFromOthers(ctx)
	}
}

// asks reports whether the NIC can put questions to neighbours.
func (m *machine) asks() bool { return m.sample.Neighbours > 0 && m.policy.Watchdog.Probe != 0 }

// noteSilence tells of a silence that is not acted on.
func (m *machine) noteSilence(f watchdog.Finding, reason string) {
	if m.conditions[ereports.LinkSilent] == "" {
		m.path.silentAt = time.Now()
		m.degradedENA = m.post(ereports.Ereport{Class: ereports.LinkSilent, Detail: f.Detail, Evidence: f.Evidence}).ENA
	}
	m.setCondition(ereports.LinkSilent, f.Detail+"; "+reason)
}

func (m *machine) endSilence() {
	m.path.oneWay, m.history.silenceReset = false, false
	m.setCondition(ereports.LinkSilent, "")
}
