package fma

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/nicname"
)

// ErrNoCase is returned for a name that picks no case.
var ErrNoCase = errors.New("'nicwarden faults' lists the cases")

const (
	casePrefix = "fma/case/"
	// keptClosed bounds the closed cases that are remembered.
	keptClosed = 100
	// shortestUUID is how much of one a person must type.
	shortestUUID = 4
)

// Stored returns the cases among a store's notes, oldest first.
func Stored(notes map[string]json.RawMessage) (cases []Case) {
	for key, note := range notes {
		var c Case
		if strings.HasPrefix(key, casePrefix) && json.Unmarshal(note, &c) == nil {
			cases = append(cases, c)
		}
	}
	slices.SortFunc(cases, func(a, b Case) int { return a.Opened.Compare(b.Opened) })
	return cases
}

// load takes up what the store holds, until a slow disk has given all of it.
func (m *Manager) load() {
	if m.loaded {
		return
	}
	var notes map[string]json.RawMessage
	notes, m.loaded = m.cfg.Store.Notes()
	for _, c := range slices.Backward(Stored(notes)) {
		if !slices.ContainsFunc(m.cases, func(o *Case) bool { return o.UUID == c.UUID }) {
			m.cases = slices.Insert(m.cases, 0, &c)
		}
	}
	for key, note := range notes {
		s := new(subject)
		if strings.HasPrefix(key, subjectPrefix) && m.subjects[key] == nil && json.Unmarshal(note, s) == nil {
			for _, w := range append(slices.Collect(maps.Values(s.Conditions)), s.Lost) {
				if w != nil {
					w.began = time.Now()
				}
			}
			m.subjects[key] = s
		}
	}
}

func (m *Manager) saveSubject(s *subject) {
	note, _ := json.Marshal(s) // A plain struct cannot fail.
	m.cfg.Store.PutNote(subjectKey(s.Address, s.MAC), note)
}

func (m *Manager) update(c *Case) {
	s := m.subjects[subjectKey(c.Address, c.MAC)]
	if s != nil {
		c.NIC = s.NIC
	}
	c.describe(s)
	note, _ := json.Marshal(c) // A plain struct cannot fail.
	m.cfg.Store.PutNote(casePrefix+c.UUID, note)
}

// Cases returns the open cases and the latest closed ones, oldest first.
func (m *Manager) Cases() (cases []Case) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range m.cases {
		cases = append(cases, c.clone())
	}
	return cases
}

// Pick returns the cases of the NIC with the given name, or else the one whose
// UUID starts with it.
func Pick(cases []Case, name string) ([]Case, error) {
	var byNIC, byUUID []Case
	for _, c := range cases {
		if nicname.Matches(name, c.NIC, c.Address, c.MAC) {
			byNIC = append(byNIC, c)
		} else if len(name) >= shortestUUID && strings.HasPrefix(c.UUID, strings.ToLower(name)) {
			byUUID = append(byUUID, c)
		}
	}
	switch {
	case byNIC != nil:
		return byNIC, nil
	case len(byUUID) > 1:
		return nil, fmt.Errorf("%q starts more than one UUID, so give more of it; %w", name, ErrNoCase)
	case byUUID == nil:
		return nil, fmt.Errorf("%q is neither a case's UUID nor a NIC that has one; %w", name, ErrNoCase)
	}
	return byUUID, nil
}

// Close closes the open cases that Pick finds, as Repaired or Acquitted, and
// returns them once that is stored. Counting starts again from nothing.
func (m *Manager) Close(ctx context.Context, name string, how State) (closed []Case, _ error) {
	picked, err := Pick(m.Cases(), name)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	for _, c := range slices.Clone(m.cases) {
		if c.State == Open && slices.ContainsFunc(picked, func(p Case) bool { return p.UUID == c.UUID }) {
			m.close(c, how, "an operator said so")
			closed = append(closed, c.clone())
		}
	}
	m.rouse()
	m.mu.Unlock()
	if closed == nil {
		return nil, fmt.Errorf("%q has no case that is still open; %w", name, ErrNoCase)
	}
	if err := m.cfg.Store.Sync(ctx); err != nil {
		return closed, fmt.Errorf("the case is closed, but a restart would open it again until that can be stored: %w", err)
	}
	return closed, nil
}

func (m *Manager) close(c *Case, how State, why string) {
	c.State, c.Closed = how, time.Now()
	m.update(c)
	m.tell(c, ereports.CaseClosed, fmt.Sprintf("%s: %s; %s", c.Class, how, why))
	if key := subjectKey(c.Address, c.MAC); how == Replaced {
		delete(m.subjects, key)
		m.cfg.Store.PutNote(key, nil)
	} else if s := m.subjects[key]; s != nil && faults[c.Class].part == inDevice {
		delete(s.Engines, "device") // It may hold errors from before the case.
		m.saveSubject(s)
	}
	closed := 0
	for i, old := range slices.Backward(m.cases) {
		if old.State == Open || old == c {
			continue
		}
		closed++
		if closed >= keptClosed {
			m.cfg.Store.PutNote(casePrefix+old.UUID, nil)
			m.cases = slices.Delete(m.cases, i, i+1)
		}
	}
}
