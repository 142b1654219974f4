package fma

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/loss"
	"github.com/nicwarden/nicwarden/internal/base/when"
)

// A subject is what is known of one NIC before any case.
type subject struct {
	NIC     string `json:"nic"`
	Address string `json:"address"`
	MAC     string `json:"mac"`
	Driver  string `json:"driver"`

	Engines map[string]engine `json:"engines,omitempty"`
	// Latest has the last error of each class that can be a loss's or a condition's cause.
	Latest     map[ereports.Class]Event `json:"latest,omitempty"`
	Lost       *wait                    `json:"lost,omitempty"`
	Conditions map[ereports.Class]*wait `json:"conditions,omitempty"`
	Degraded   bool                     `json:"degraded,omitempty"`
}

// A wait is trouble that becomes a case if it lasts. After a restart it starts again.
type wait struct {
	Cause Event `json:"cause"`
	// Over says that it has had its case, or can have none.
	Over bool `json:"over,omitempty"`
	// Excused says that the network may be to blame for it at present.
	Excused bool `json:"excused,omitempty"`
	// Settings lengthens it, while a recovery has that many to replay.
	Settings int `json:"settings,omitempty"`
	began    time.Time
}

const subjectPrefix = "fma/nic/"

func subjectKey(address, mac string) string { return subjectPrefix + address + " " + mac }

// anyFatal is the key in Latest of the cause of the last incident.
const anyFatal ereports.Class = "fatal"

// Post takes an ereport, and never blocks.
func (m *Manager) Post(e ereports.Ereport) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e.Class == ereports.LinkPresent { // It may be another card.
		m.rouse()
	}
	r, counted := m.policy.ruleFor(e)
	service := e.Class == ereports.ServiceLost || e.Class == ereports.ServiceDegraded || e.Class == ereports.ServiceRestored
	if !counted && !service && !e.Fatal && lasting[e.Class] == "" {
		return
	}
	s := m.subjectOf(e)
	if e.Fatal && s.Latest[anyFatal].ENA != e.ENA {
		s.Latest[anyFatal] = eventOf(e)
	} else if lasting[e.Class] != "" {
		s.Latest[e.Class] = eventOf(e)
	}
	if counted {
		m.count(s, r, eventOf(e))
	} else if service {
		m.follow(s, e)
	}
	m.saveSubject(s)
}

func (m *Manager) subjectOf(e ereports.Ereport) *subject {
	key := subjectKey(e.Address, e.MAC)
	s := cmp.Or(m.subjects[key], &subject{Address: e.Address, MAC: e.MAC})
	if s.Engines == nil {
		s.Engines = map[string]engine{}
	}
	if s.Latest == nil {
		s.Latest = map[ereports.Class]Event{}
	}
	m.subjects[key], s.NIC, s.Driver = s, e.NIC, cmp.Or(e.Driver, s.Driver)
	return s
}

func (m *Manager) count(s *subject, r rule, e Event) {
	g := s.Engines[r.engine]
	switch c := m.openCase(s, r.fault); {
	case c != nil && faults[r.fault].gravity <= faults[c.Class].gravity:
		c.add(e)
		m.update(c)
	case g.add(e, r.limit, r.weighted):
		delete(s.Engines, r.engine)
		m.diagnose(s, r.fault, r.problem(e), g)
	default:
		s.Engines[r.engine] = g
	}
}

// follow keeps track of service.
func (m *Manager) follow(s *subject, e ereports.Ereport) {
	if e.Class == ereports.ServiceLost {
		s.lose(e)
	} else {
		was := s.Conditions
		s.Lost, s.Degraded, s.Conditions = nil, e.Class == ereports.ServiceDegraded, map[ereports.Class]*wait{}
		for _, name := range strings.Fields(e.Evidence[ereports.Conditions]) {
			if c := ereports.Class(name); s.Latest[c].ENA != 0 {
				s.Conditions[c] = cmp.Or(was[c], &wait{Cause: s.Latest[c], began: time.Now()})
			}
		}
	}
	ms, _ := strconv.ParseInt(e.Evidence[ereports.OutageMS], 10, 64)
	ended := func(events []Event) bool {
		i := slices.IndexFunc(events, func(old Event) bool { return old.ENA == e.ENA })
		if i < 0 || ms == 0 || s.Lost != nil || events[i].OutageMS != 0 {
			return false
		}
		events[i].OutageMS = ms
		return true
	}
	for _, g := range s.Engines {
		ended(g)
	}
	for _, c := range m.cases {
		if c.State == Open && card(c.Address) == card(s.Address) {
			if ended(c.Ereports) {
				c.Outages, c.DownMS = c.Outages+1, c.DownMS+ms
			}
			m.update(c)
		}
	}
	m.rouse()
}

// lose starts the wait for a loss, or goes on with it. While the network may
// be to blame, the time does not count.
func (s *subject) lose(e ereports.Ereport) {
	if s.Lost == nil || s.Lost.Cause.ENA != e.ENA {
		s.Lost = &wait{Cause: eventOf(e), began: time.Now()}
		if cause := s.Latest[anyFatal]; cause.ENA == e.ENA {
			s.Lost.Cause = cause
		}
	}
	if s.Lost.Excused {
		s.Lost.began = time.Now()
	}
	s.Lost.Settings, _ = strconv.Atoi(e.Evidence[loss.Settings])
	s.Lost.Excused = e.Evidence[ereports.Hearsay] != ""
	s.Lost.Over = s.Lost.Excused // If its case was closed, that was too soon.
}

func (w *wait) running() bool { return w != nil && !w.Over }

// waits reports whether time alone could open a case.
func (s *subject) waits() bool {
	return s.Lost.running() || slices.ContainsFunc(slices.Collect(maps.Values(s.Conditions)), (*wait).running)
}

// expire opens cases for what has lasted too long. A NIC that is settling is not dead, however long that takes.
func (m *Manager) expire(s *subject, settling bool) {
	check := func(w *wait, limit time.Duration, fault Class, what string) {
		if !w.running() {
			return
		}
		limit = loss.Scale(limit, w.Settings)
		if time.Since(w.began) >= limit {
			w.Over = true
			m.diagnose(s, fault, fmt.Sprintf("service was %s for more than %s: %s", what, when.Brief(limit), w.Cause.Detail), []Event{w.Cause})
			m.saveSubject(s)
		}
	}
	if !settling {
		check(s.Lost, m.policy.Lost, DeviceDead, "lost")
	}
	for _, c := range slices.Sorted(maps.Keys(s.Conditions)) {
		check(s.Conditions[c], m.policy.Impaired, lasting[c], "degraded")
	}
}

var pciFunction = regexp.MustCompile(`^([0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2})\.[0-7]$`)

// card is equal for the functions of one PCI device.
func card(address string) string { return pciFunction.ReplaceAllString(address, "$1") }

// openCase returns the case to which a fault belongs, if there is one.
func (m *Manager) openCase(s *subject, fault Class) *Case {
	for _, c := range m.cases {
		own := c.Address == s.Address && c.MAC == s.MAC
		// Each port has its own cable. Another MAC in the same place is another card.
		shared := faults[fault].part != inCable && c.Address != s.Address && card(c.Address) == card(s.Address)
		if c.State == Open && faults[c.Class].part == faults[fault].part && (own || shared) {
			return c
		}
	}
	return nil
}

// diagnose opens a case, or makes the one that is open graver.
func (m *Manager) diagnose(s *subject, fault Class, problem string, events []Event) {
	c := m.openCase(s, fault)
	fresh := c == nil
	if fresh {
		c = &Case{UUID: newUUID(), State: Open, ENA: ereports.NewENA(), Since: events[0].Time, Opened: time.Now()}
		m.cases = append(m.cases, c)
	}
	for _, e := range events {
		if !slices.ContainsFunc(c.Ereports, func(old Event) bool { return old.ENA == e.ENA && old.Class == e.Class }) {
			c.add(e)
		}
	}
	if fresh || faults[fault].gravity > faults[c.Class].gravity {
		c.Class, c.Problem = fault, problem
		c.NIC, c.Address, c.MAC, c.Driver = s.NIC, s.Address, s.MAC, s.Driver
	}
	m.update(c)
	if fresh {
		m.tell(c, ereports.CaseOpened, fmt.Sprintf("%s: %s", c.Class, c.Problem))
		m.cfg.Opened(c.clone())
	}
	m.rouse()
}

func (m *Manager) tell(c *Case, class ereports.Class, detail string) {
	m.cfg.Post(ereports.Ereport{Time: time.Now(), Class: class, NIC: c.NIC, Address: c.Address, MAC: c.MAC, Driver: c.Driver,
		ENA: c.ENA, Detail: detail, Evidence: map[string]string{"case": c.UUID}})
}
