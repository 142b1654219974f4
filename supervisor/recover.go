package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/collector"
	"github.com/nicwarden/nicwarden/internal/base/failpoint"
	"github.com/nicwarden/nicwarden/internal/base/loss"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

// recover runs the six steps for the incident in hand. It returns when service
// is back, or only the link is missing, or the NIC is paused, or ctx has ended.
func (m *machine) recover(ctx context.Context) {
	unpaused, cancel := m.asked.bound(ctx)
	defer cancel()
	defer collector.Hold()()
	inc, work := m.incident, context.WithoutCancel(ctx)        // A step that has begun is finished.
	inc.do("drop-mode", func() { m.enterDropMode(work, inc) }) // 1
	inc.do("ereport", func() { m.postCause(work, inc) })       // 2
	inc.do("lost", func() { m.postLoss(inc) })                 // 3
	for a := range m.attempts(unpaused, inc) {
		err := inc.try(a,
			func() error { return a.reset(work) },       // 4
			func() error { return m.replay(work, inc) }, // 5
			func() error { return m.check(work, inc) })  // 6
		if err == nil {
			inc.do("resume", func() { m.leaveDropMode(work) })
			m.restore(work, inc)
			return
		}
		m.failed(work, inc, a, err)
	}
	m.leaveDropMode(work)
	if inc.noLink() {
		m.awaitLinkAside(work, inc)
	} else if ctx.Err() == nil {
		m.interrupted(ctx)
	}
	inc.reply(errStopping)
}

func (m *machine) enterDropMode(ctx context.Context, inc *incident) {
	m.forget()
	m.path.failedOver = false
	m.history.silenceReset = m.history.silenceReset || inc.certainty != watchdog.Certain
	inc.epoch, inc.noLinkAt, inc.driverAt = m.sample.Epoch, time.Time{}, time.Time{}
	if inc.rebuilt() {
		inc.epoch = 0
	}
	inc.Receive = inc.Receive || m.conditions[ereports.LinkSilent] != "" && !m.path.oneWay
	inc.Whole = inc.Whole || !inc.resumed
	m.detour(ctx)
	m.prepare(ctx, inc)
	failpoint.At("drop-mode")
}

// prepare does what must precede any reset: it takes the host's latest changes
// into the journal, and drops egress.
func (m *machine) prepare(ctx context.Context, inc *incident) {
	if inc.Whole && !m.sample.Withdrawn {
		m.capture(ctx)
	}
	inc.Whole = false
	m.record.Recovery = inc.Recovery
	m.save()
	if m.dev.raw.Info().Team != "" { // Drop-mode takes it out of its bond, which a crash must not make final.
		m.awaitDisk(ctx)
		m.drop(ctx)
		return
	}
	m.drop(ctx) // While the disk writes.
	m.awaitDisk(ctx)
}

func (m *machine) drop(ctx context.Context) {
	// The reset matters more than where the frames die.
	if err := m.dev.drop(ctx); err != nil {
		m.log().Warn("egress is not being dropped", "error", err)
	}
}

func (m *machine) leaveDropMode(ctx context.Context) {
	if err := m.dev.pass(ctx); err != nil {
		m.log().Warn("leaving drop-mode", "error", err)
	}
}

// postCause posts the findings that have not been, with what a reset would destroy.
func (m *machine) postCause(ctx context.Context, inc *incident) {
	m.postFolded(true)
	if len(inc.findings) > 0 {
		var evidence map[string]string
		if !m.paused() { // A dump is a request to the device.
			evidence = m.dev.evidence(ctx)
		}
		m.postFatal(inc.ena(), inc.findings, evidence)
		inc.findings = nil
	}
	failpoint.At("cause-posted")
}

func (m *machine) postLoss(inc *incident) {
	if inc.rebuilt() { // It has been told.
		return
	}
	why := inc.Cause
	if inc.resumed {
		why = "resuming an interrupted recovery: " + why
	} else if inc.trigger != byRequest {
		why += "; " + inc.reason
	}
	evidence := m.lossEvidence(inc)
	if m.dev.size >= loss.ManySettings {
		evidence[loss.Settings] = strconv.Itoa(m.dev.size)
	}
	m.postLost(inc.ena(), why, evidence)
	m.publish()
	failpoint.At("lost-posted")
}

// failed takes what a failed attempt shows as evidence.
func (m *machine) failed(ctx context.Context, inc *incident, a attempt, err error) {
	if errors.Is(err, errNoLink) {
		inc.noLinkAt = time.Now()
		return
	}
	if inc.certainty != watchdog.Certain && !inc.resetFailed && m.blamesDevice(ctx, err) {
		inc.setCertainty(watchdog.Certain)
		inc.findings = []watchdog.Finding{{Class: ereports.DeviceInvalidState, Detail: "after a reset for silence: " + err.Error()}}
		m.postCause(ctx, inc)
	}
	if a.name != "" {
		m.log().Warn("reset failed", "rung", a.name, "error", err)
		inc.failures = append(inc.failures, fmt.Sprintf("%s: %v", a.name, err))
	}
}

// blamesDevice reports whether a failed replay or check cannot be someone else's doing.
func (m *machine) blamesDevice(ctx context.Context, err error) bool {
	m.resample(ctx)
	return m.sample.Present && !m.sample.HostBusy && !errors.Is(err, nic.ErrAbsent) && !errors.Is(err, errSetDown)
}

// restore ends an incident whose device works.
func (m *machine) restore(ctx context.Context, inc *incident) {
	failpoint.At("drop-mode-left")
	inc.settling = true
	m.publish()
	ended := inc.admittedAt
	if ended.IsZero() {
		ended = time.Now()
		m.announce(ctx, inc)
	}
	want, link := m.want(), inc.Carrier && m.sample.Carrier
	switch ours := m.ours(want); {
	case !inc.replacedAt.IsZero():
		ended = inc.replacedAt
	case len(ours) < len(want):
		stillMissing := slices.ContainsFunc(want.Missing(inc.readBack.Settings), func(key string) bool { return want[key].Owner != "" })
		var addressed time.Time
		inc.do("hand-back", func() { want, addressed = m.handBack(ctx, want) })
		if stillMissing {
			ended = addressed
		}
		m.settle(ctx, want, link)
	case inc.agreed:
		m.adopt(ctx, want, inc.readBack)
	default:
		m.settle(ctx, want, link)
	}
	m.resample(ctx)
	if !slices.ContainsFunc(m.sample.Health, func(r nic.Reporter) bool { return r.Failing }) {
		m.setCondition(ereports.DeviceHealth, "") // The watchdog would end it only after the report.
	}
	m.history.cured(inc, time.Now())
	m.learner.plugs = m.sample.Plugs
	m.retire.Store(false)

	how, rungs := "back in service", strings.Join(inc.tried, ", ")
	if rungs != "" {
		how += " after reset by " + rungs
	} else if inc.trigger == byDriver {
		how += " after its driver's own recovery"
	}
	evidence := inc.outageEvidence(ended)
	evidence["rungs"], evidence["dropped"] = rungs, strconv.FormatUint(m.sample.Discarded-inc.discarded, 10)
	if sockets := m.dev.restored(); len(sockets) > 0 {
		evidence["sockets"] = strings.Join(sockets, ", ")
	}
	m.closeIncident(ctx, fmt.Sprintf("%s; lost for %v", how, ended.Sub(inc.Began).Round(time.Millisecond)), evidence)
	inc.reply(nil)
}

func (m *machine) announce(ctx context.Context, inc *incident) {
	if !inc.Carrier {
		return
	}
	if err := m.dev.probe(ctx, nic.ProbeAnnounce); err != nil {
		m.log().Debug("announcing", "error", err)
	}
}

func (m *machine) closeIncident(ctx context.Context, how string, evidence map[string]string) {
	m.postBack(m.incident.ena(), how, evidence)
	m.incident, m.history.climb = nil, climb{}
	m.enter(watching)
	failpoint.At("restored-posted")
	if m.record.Recovery.ENA != 0 && !m.policy.Observe {
		m.journal(ctx, state.Recovery{})
	}
}
