package fma

import (
	"maps"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
)

// DeviceMissing is a NIC that has not come up in this boot.
const DeviceMissing Class = "fault.io.device.missing"

// Missing posts the ereport of a NIC that has not come up, and opens its case or
// brings that up to date. Each function has its own, since each may come alone.
func (m *Manager) Missing(e ereports.Ereport) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.missingAt(e.Address)
	fresh := c == nil
	if fresh {
		c = &Case{UUID: newUUID(), Class: DeviceMissing, State: Open, ENA: ereports.NewENA(), Since: e.Time, Opened: time.Now()}
		m.cases = append(m.cases, c)
	}
	// With no MAC, since a card that has only shifted to its address would close it as replaced.
	c.NIC, c.Address, c.Driver, c.Problem = e.NIC, e.Address, e.Driver, e.Detail
	c.add(eventOf(e))
	m.update(c)
	evidence := map[string]string{"case": c.UUID}
	maps.Copy(evidence, e.Evidence)
	e.Evidence = evidence
	m.cfg.Post(e)
	if fresh {
		m.tell(c, ereports.CaseOpened, string(c.Class)+": "+c.Problem)
		m.cfg.Opened(c.clone())
	}
}

// Found closes the case that Missing opened for an address.
func (m *Manager) Found(address string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if c := m.missingAt(address); c != nil {
		m.close(c, Repaired, "it is no longer missing")
	}
}

func (m *Manager) missingAt(address string) *Case {
	if i := slices.IndexFunc(m.cases, func(c *Case) bool { return c.Class == DeviceMissing && c.State == Open && c.Address == address }); i >= 0 {
		return m.cases[i]
	}
	return nil
}
