package supervisor

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

const (
	// confirmWithin is how long a new process gets to find again what kept a NIC degraded.
	confirmWithin = 30 * time.Second
	// usualAfter is how long a link must keep a speed, faster or slower than
	// its usual one, for that to become the usual one.
	usualAfterFaster = 5 * time.Second
	usualAfterSlower = 7 * 24 * time.Hour
)

// A condition is one reason for a NIC to be degraded: the class of something
// that the watchdog finds impairing it, or one of these.
type condition = ereports.Class

const (
	owing  condition = "settings" // would not come back
	silent condition = "silence"  // nothing has arrived since a reset
)

// impair makes the watchdog's list the conditions. told has the ENAs of the
// errors that were just posted.
func (m *machine) impair(impaired []watchdog.Finding, told map[condition]ereports.ENA) {
	for _, f := range impaired {
		if m.conditions[f.Class] == f.Detail {
			continue
		}
		ena := told[f.Class]
		if ena == 0 {
			ena = m.post(ereports.Ereport{Class: f.Class, Detail: f.Detail}).ENA
		}
		m.degradedENA = ena
		m.setCondition(f.Class, f.Detail)
	}
	for c := range m.conditions {
		if c != owing && c != silent && !slices.ContainsFunc(impaired, func(f watchdog.Finding) bool { return f.Class == c }) {
			m.setCondition(c, "")
		}
	}
	if !m.confirmBy.IsZero() && time.Now().After(m.confirmBy) && m.lost == "" {
		if m.confirmBy = (time.Time{}); len(m.conditions) == 0 && m.record.Told.Degraded != 0 {
			m.postService(ereports.Ereport{ENA: ereports.ENA(m.record.Told.Degraded), Detail: "no longer degraded, as it was before the daemon started"})
		}
	}
}

// setCondition records why the NIC is degraded; an empty text clears c.
func (m *machine) setCondition(c condition, text string) {
	was := m.conditions[c]
	if was == text {
		return
	}
	conditions := map[condition]string{}
	maps.Copy(conditions, m.conditions)
	if conditions[c] = text; text == "" {
		delete(conditions, c)
	}
	if m.conditions = conditions; m.lost == "" { // Else postBack will tell.
		m.postService(ereports.Ereport{ENA: m.degradedENA, Detail: cmp.Or(m.reason(), "no longer so: "+was)})
	}
	m.show()
}

// postService posts e as restored, or as degraded if any condition holds.
func (m *machine) postService(e ereports.Ereport) {
	if e.Class, m.degradedENA = ereports.ServiceRestored, 0; len(m.conditions) == 0 {
		m.post(e)
	} else {
		if e.Class = ereports.ServiceDegraded; e.Evidence == nil {
			e.Evidence = map[string]string{}
		}
		var names []string
		for _, c := range slices.Sorted(maps.Keys(m.conditions)) {
			names = append(names, string(c))
		}
		e.Evidence[ereports.Conditions] = strings.Join(names, " ")
		m.degradedENA = m.post(e).ENA
	}
	m.tell(state.Told{Degraded: uint64(m.degradedENA)})
}

// tell records what the history says of the NIC, so that a later process can say when it ends.
func (m *machine) tell(told state.Told) {
	if m.record.Told != told {
		m.record.Told = told
		m.save()
	}
}

// gauge keeps the link's usual speed. Only a negotiated speed can disappoint,
// and only while the same modes are on offer.
func (m *machine) gauge(speed uint32) {
	if speed != m.speed {
		m.speed, m.speedSince = speed, time.Now()
	}
	learned, usual := m.record.Learned, m.record.Usual
	if learned[nic.KeyAutoneg].Value != "on" {
		m.dog.Expect(0)
		return
	}
	if modes := learned[nic.KeyAdvertise].Value; modes != usual.Modes {
		usual, m.speedSince = state.Usual{Modes: modes}, time.Now()
	}
	if held := time.Since(m.speedSince); speed > usual.Speed && held >= usualAfterFaster || speed != 0 && held >= usualAfterSlower {
		usual.Speed = speed
	}
	if m.dog.Expect(usual.Speed); usual != m.record.Usual {
		m.record.Usual = usual
		m.save()
	}
}
