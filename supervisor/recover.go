package supervisor

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/failpoint"
	"github.com/nicwarden/nicwarden/internal/timeline"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

// An incident is one loss of service.
type incident struct {
	state.Recovery
	findings []watchdog.Finding
	resumed  bool        // an earlier process began it
	invite   *invitation // to a reset of a device that this one shares
	order    *order      // of an operator who awaits the outcome

	steps     []timeline.Step // not yet told
	discarded uint64          // by drop-mode before it
	tried     []string        // the resets
	cure      nic.Rung        // the last reset
	failures  []string        // of this pass
	epoch     uint64          // of the interface that last had the settings
	replayed  bool            // no reset has followed that replay
	readBack  *nic.Snapshot   // after that replay, if nothing was missing
	transmits bool            // in the last check
	prompt    bool            // frames arrived as soon as the link was back
}

// recover runs the six steps. It returns when service is back, or ctx has ended.
func (m *machine) recover(ctx context.Context, inc *incident) {
	work := context.WithoutCancel(ctx)                         // A step that has begun is finished.
	inc.do("drop-mode", func() { m.enterDropMode(work, inc) }) // 1
	inc.do("ereport", func() { m.postCause(work, inc) })       // 2
	inc.do("lost", func() { m.postLoss(inc) })                 // 3
	for a := range m.attempts(ctx, inc) {
		err := inc.try(a,
			func() error { return a.reset(work) },       // 4
			func() error { return m.replay(work, inc) }, // 5
			func() error { return m.check(work, inc) })  // 6
		if err == nil {
			inc.do("resume", func() { m.leaveDropMode(work) })
			m.restore(work, inc)
			return
		}
		m.failed(inc, a, err)
	}
	m.leaveDropMode(work)
	inc.reply(errStopping)
}

func (m *machine) enterDropMode(ctx context.Context, inc *incident) {
	m.openIncident(ereports.ENA(inc.ENA))
	m.forget()
	inc.ENA, inc.discarded, inc.epoch = uint64(m.ena), m.sample.Discarded, m.sample.Epoch
	if !inc.resumed {
		inc.Began, inc.Whole = time.Now(), true
		if len(inc.findings) > 0 {
			inc.Began = inc.Began.Add(-inc.findings[0].Age)
		}
		if m.lost != "" && !m.lostAt.IsZero() { // standBy has been waiting.
			inc.Began = m.lostAt
		}
	}
	m.prepare(ctx, inc)
	failpoint.At("drop-mode")
}

// prepare does what must precede any reset: it takes the host's latest changes
// into the journal, and drops egress.
func (m *machine) prepare(ctx context.Context, inc *incident) {
	if inc.Whole && !m.sample.HostBusy {
		if snap, err := m.dev.capture(ctx); err == nil {
			m.absorb(snap, nic.ScopeHost)
		} else {
			m.log().Warn("using the settings as last learned", "error", err)
		}
	}
	inc.Whole = false
	m.journal(ctx, inc.Recovery)
	m.drop(ctx)
}

func (m *machine) drop(ctx context.Context) {
	// The reset matters more than where the frames die.
	if err := m.dev.drop(ctx); err != nil {
		m.log().Warn("egress is not being dropped", "error", err)
	}
	m.dropping = true
	m.show()
}

func (m *machine) leaveDropMode(ctx context.Context) {
	if err := m.dev.pass(ctx); err != nil {
		m.log().Warn("leaving drop-mode", "error", err)
	}
	m.dropping = false
	m.show()
}

func (m *machine) postCause(ctx context.Context, inc *incident) {
	if m.lost == "" { // Else standBy has.
		m.postFatal(ctx, inc.findings)
	}
	failpoint.At("cause-posted")
}

func (m *machine) postLoss(inc *incident) {
	if inc.resumed {
		m.postLost(inc, "resuming an interrupted recovery: "+inc.Cause)
	} else {
		m.postLost(inc, inc.Cause)
	}
	failpoint.At("lost-posted")
}

func (m *machine) failed(inc *incident, a attempt, err error) {
	if a.name == "" {
		return
	}
	m.log().Warn("reset failed", "rung", a.name, "error", err)
	inc.failures = append(inc.failures, fmt.Sprintf("%s: %v", a.name, err))
}

// restore ends an incident whose device works.
func (m *machine) restore(ctx context.Context, inc *incident) {
	failpoint.At("drop-mode-left")
	outage := time.Since(inc.Began).Round(time.Millisecond)
	if inc.Carrier {
		if err := m.dev.probe(ctx, nic.ProbeAnnounce); err != nil {
			m.log().Debug("announcing", "error", err)
		}
	}
	if want := m.want(); inc.readBack == nil {
		m.settle(ctx, want, inc.Carrier && m.sample.Carrier)
	} else {
		m.adopt(want, *inc.readBack)
	}
	m.resample(ctx)
	m.restraint.cured(inc)
	m.recovering, m.learner.plugs = false, m.sample.Plugs
	m.retire.Store(false)

	how, rungs := "back in service", strings.Join(inc.tried, ", ")
	if rungs != "" {
		how += " after reset by " + rungs
	}
	m.postBack(fmt.Sprintf("%s; lost for %v", how, outage), inc.tellSteps(map[string]string{
		ereports.OutageMS: milliseconds(outage),
		ereports.BeganAt:  inc.Began.Format(time.RFC3339Nano),
		"rungs":           rungs,
		"dropped":         strconv.FormatUint(m.sample.Discarded-inc.discarded, 10),
	}))
	failpoint.At("restored-posted")
	m.journal(ctx, state.Recovery{})
	inc.reply(nil)
}

// resample brings the view up to date, if the device lets it.
func (m *machine) resample(ctx context.Context) bool {
	s, err := m.dev.sample(ctx)
	if err != nil {
		return false
	}
	if m.sample, m.seen = s, true; s.Present && !m.dropping {
		m.id.Name = m.dev.raw.Info().Name
	}
	m.show()
	return true
}
