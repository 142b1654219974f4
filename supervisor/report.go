package supervisor

import (
	"context"
	"log/slog"
	"maps"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/watchdog"
)

// A condition is one reason for a NIC to be degraded.
type condition int

const (
	narrowed condition = iota // the bus link is below its best
	owing                     // settings would not come back
	silent                    // nothing has arrived since a reset
)

func (m *machine) log() *slog.Logger { return m.sup.cfg.Logger.With("nic", m.id.Name) }

func (m *machine) post(e ereports.Ereport) ereports.Ereport {
	e.Time, e.NIC, e.Address = time.Now(), m.id.Name, m.id.Address
	if e.ENA == 0 {
		e.ENA = ereports.NewENA()
	}
	level := slog.LevelWarn
	switch {
	case e.Fatal || e.Class == ereports.ServiceLost:
		level = slog.LevelError
	case e.Class == ereports.ServiceRestored || e.Class == ereports.LinkUp || e.Class == ereports.LinkPresent:
		level = slog.LevelInfo
	}
	m.sup.cfg.History.Post(e)
	m.log().Log(context.Background(), level, string(e.Class), "ena", e.ENA, "detail", e.Detail)
	return e
}

// postFatal posts the cause of an incident.
func (m *machine) postFatal(findings []watchdog.Finding) {
	for i, f := range findings {
		e := m.post(ereports.Ereport{Class: f.Class, ENA: m.ena, Fatal: true, Detail: f.Detail, Evidence: f.Evidence})
		if i == 0 {
			m.lastFault = &e
		}
	}
}

// postLost may be repeated in one incident, to say why service is still lost.
func (m *machine) postLost(why string) {
	m.lost = why
	m.show()
	m.post(ereports.Ereport{Class: ereports.ServiceLost, ENA: m.ena, Detail: why})
}

// postBack ends a loss of service.
func (m *machine) postBack(how string, evidence map[string]string) {
	e := ereports.Ereport{Class: ereports.ServiceRestored, ENA: m.ena, Detail: how, Evidence: evidence}
	if m.lost = ""; len(m.conditions) > 0 {
		e.Class, e.Detail, m.degradedENA = ereports.ServiceDegraded, how+", but "+m.reason(), m.ena
	}
	m.ena = 0
	m.post(e)
	m.show()
}

// postErrors posts what calls for no reset.
func (m *machine) postErrors(v watchdog.Verdict) {
	var ena ereports.ENA
	for _, f := range v.Errors {
		ena = m.post(ereports.Ereport{Class: f.Class, ENA: ena, Detail: f.Detail, Evidence: f.Evidence}).ENA
	}
	if v.Survived {
		m.post(ereports.Ereport{Class: ereports.ServiceUnaffected, ENA: ena, Detail: "the device works on, so it was not reset"})
	}
	if v.Narrowed != "" && v.Narrowed != m.conditions[narrowed] {
		m.degradedENA = m.post(ereports.Ereport{Class: ereports.BusNarrowed, Detail: v.Narrowed}).ENA
	}
	m.setCondition(narrowed, v.Narrowed)
}

// setCondition records why the NIC is degraded; an empty text clears c.
func (m *machine) setCondition(c condition, text string) {
	was := m.conditions[c]
	if was == text {
		return
	}
	conditions := map[condition]string{c: text}
	for other, why := range m.conditions {
		if other != c {
			conditions[other] = why
		}
	}
	maps.DeleteFunc(conditions, func(_ condition, why string) bool { return why == "" })
	m.conditions = conditions
	switch {
	case m.lost != "": // postBack will tell.
	case len(conditions) > 0:
		m.degradedENA = m.post(ereports.Ereport{Class: ereports.ServiceDegraded, ENA: m.degradedENA, Detail: m.reason()}).ENA
	default:
		m.post(ereports.Ereport{Class: ereports.ServiceRestored, ENA: m.degradedENA, Detail: "no longer so: " + was})
	}
	if len(conditions) == 0 {
		m.degradedENA = 0
	}
	m.show()
}
