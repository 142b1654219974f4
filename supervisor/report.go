package supervisor

import (
	"context"
	"log/slog"
	"maps"
	"strconv"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

func (m *machine) log() *slog.Logger { return m.sup.cfg.Logger.With("nic", m.id.Name) }

func (m *machine) post(e ereports.Ereport) ereports.Ereport {
	e.Time, e.NIC, e.Address, e.MAC, e.Driver = time.Now(), m.id.Name, m.id.Address, m.id.MAC, m.driver
	if e.ENA == 0 {
		e.ENA = ereports.NewENA()
	}
	if e.Count == 1 {
		e.Count = 0
	}
	level := slog.LevelWarn
	switch {
	case e.Fatal || e.Class == ereports.ServiceLost:
		level = slog.LevelError
	case e.Class == ereports.ServiceRestored || e.Class == ereports.LinkUp || e.Class == ereports.LinkPresent:
		level = slog.LevelInfo
	}
	attrs := []slog.Attr{slog.String("ena", e.ENA.String()), slog.String("detail", e.Detail)}
	if e.Count > 0 {
		attrs = append(attrs, slog.Uint64("count", e.Count))
	}
	m.log().LogAttrs(context.Background(), level, string(e.Class), attrs...)
	m.sup.cfg.History.Post(e)
	return e
}

// postFatal posts the cause of an incident, with what a reset would destroy.
func (m *machine) postFatal(ctx context.Context, findings []watchdog.Finding) {
	m.postFolded(true)
	for i, f := range findings {
		e := ereports.Ereport{Class: f.Class, ENA: m.ena, Fatal: true, Detail: f.Detail, Count: f.Count, Evidence: map[string]string{}}
		if i == 0 {
			maps.Copy(e.Evidence, m.dev.evidence(ctx))
			e.Evidence[ereports.DetectedMS] = milliseconds(f.Age)
		}
		if maps.Copy(e.Evidence, f.Evidence); f.Hearsay {
			e.Evidence[ereports.Hearsay] = "true"
		}
		if e = m.post(e); i == 0 {
			m.lastFault = &e
		}
	}
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(0, d.Milliseconds()), 10) }

// postLost may be repeated in one incident, to say why service is still lost.
func (m *machine) postLost(inc *incident, why string) {
	m.lost, m.lostAt = why, inc.Began
	m.tell(state.Told{Lost: uint64(m.ena)})
	m.show()
	evidence := map[string]string{ereports.OutageMS: milliseconds(time.Since(inc.Began))}
	if inc.Hearsay && !m.waiting {
		evidence[ereports.Hearsay] = "true"
	}
	if m.waiting {
		inc.tellSteps(evidence)[ereports.BeganAt] = inc.Began.Format(time.RFC3339Nano)
	}
	m.post(ereports.Ereport{Class: ereports.ServiceLost, ENA: m.ena, Detail: why, Evidence: evidence})
}

// postBack ends a loss of service.
func (m *machine) postBack(how string, evidence map[string]string) {
	e := ereports.Ereport{ENA: m.ena, Detail: how, Evidence: evidence}
	if m.lost, m.ena = "", 0; len(m.conditions) > 0 {
		e.Detail += ", but " + m.reason()
	}
	m.postService(e)
	m.show()
}

// postErrors posts what calls for no reset.
func (m *machine) postErrors(v watchdog.Verdict) {
	m.postFolded(false)
	var ena ereports.ENA
	var told map[condition]ereports.ENA
	posted := false
	for _, f := range v.Errors {
		if ena == 0 {
			ena, told = ereports.NewENA(), map[condition]ereports.ENA{}
		}
		e := ereports.Ereport{Class: f.Class, ENA: ena, Detail: f.Detail, Evidence: f.Evidence, Count: f.Count}
		if told[f.Class] = ena; m.folder.add(e, f.Source) {
			m.post(e)
			posted = true
		}
	}
	if v.Survived && posted {
		m.post(ereports.Ereport{Class: ereports.ServiceUnaffected, ENA: ena, Detail: "the device works on, so it was not reset"})
	}
	m.impair(v.Impaired, told)
}

func (m *machine) postFolded(all bool) {
	for _, e := range m.folder.due(all) {
		m.post(e)
	}
}
