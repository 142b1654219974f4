package settings

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/netns"
)

// Read reads the settings of the interface with the given index. While the NIC
// is inService, it also asks the managers, who could hold a recovery up.
func (k *Keeper) Read(c *nl.Conn, index uint32, scope nic.Scope, inService bool) (nic.Snapshot, error) {
	j, err := k.begin(c, index)
	if err != nil {
		return nic.Snapshot{}, err
	}
	j.reading, j.expected = true, k.takeReadBack(scope)
	// A replay, or an operator, may have put back what was missing there.
	for _, cookie := range k.pendingNow().plan.spaces() {
		k.Host.Namespaces.Revisit(c.Context(), cookie)
	}
	all := newFound()
	if err := j.home.explore(all); err != nil {
		return nic.Snapshot{}, err
	}
	var links []nl.Link
	for _, t := range slices.Concat(j.home.links, j.home.masters) {
		links = append(links, t.Link)
	}
	// Never having asked, it would take a floating address or a lease for the host's own.
	if !k.looked.Load() || inService {
		k.Host.Managers.Look(c.Context(), links)
	}
	if err := c.Err(); err != nil {
		return nic.Snapshot{}, err
	}
	k.looked.Store(true)
	if err := j.home.read(all, scope); err != nil {
		return nic.Snapshot{}, err
	}
	j.noteInterest()
	for _, ns := range j.dependents() {
		if err := j.readOther(ns, all, scope); err != nil { // One container must not cost the host its recovery.
			all.unreplayable(spacePrefix(ns.Label)+"unreadable", "interfaces that cannot be read")
		}
	}
	if j.expected == nil {
		k.keepRoutes(j.seen)
	}
	if inService && c.Err() == nil {
		k.Programs.Prune(all.Settings, k.pendingNow().all)
		k.summarise(links, all.Settings)
	}
	// Dumps take no lock, so they may have seen the interface being dismantled.
	return nic.Snapshot(*all), j.nic.refresh()
}

// readOther tries twice, since containers come and go.
func (j *job) readOther(ns netns.Namespace, all *found, scope nic.Scope) (err error) {
	for range 2 {
		part := newFound()
		err = j.visit(spacePrefix(ns.Label), ns.Cookie, func(st *stack) error {
			if err := st.explore(part); err != nil || len(st.links) == 0 {
				return err
			}
			return st.read(part, scope)
		})
		if err == nil || errors.Is(err, netns.ErrGone) {
			maps.Copy(all.Settings, part.Settings)
			return nil
		}
	}
	return err
}

func (st *stack) read(all *found, scope nic.Scope) (err error) {
	for _, t := range st.links {
		err = cmp.Or(err, t.readAll(perLink, all, scope))
	}
	for _, t := range st.masters {
		err = cmp.Or(err, t.readAll(perMaster, all, scope))
	}
	return cmp.Or(err, st.whole().readAll(perStack, all, scope))
}

func (t *target) readAll(sections []*section, all *found, scope nic.Scope) error {
	for _, s := range sections {
		if s == lateSysctlSection || s.onDevice && scope == nic.ScopeHost || !t.has(s) {
			continue
		}
		f, err := t.readSection(s)
		if err != nil {
			return fmt.Errorf("%s of %s: %w", strings.TrimRight(s.keys[0], "./"), t.Name, err)
		}
		prefix := t.place.prefix()
		for key, setting := range f.Settings {
			setting.OnDevice = s.onDevice
			all.Settings[prefix+key] = setting
			if (s == linkModes || s == pause) && t.Flags&unix.IFF_LOWER_UP == 0 {
				all.Unsure = append(all.Unsure, key)
			}
		}
		if t == t.nic {
			maps.Copy(all.Properties, f.Properties)
		}
	}
	return nil
}

// has reports whether a section applies to the interface.
func (t *target) has(s *section) bool {
	switch {
	case t == t.nic:
		return true
	case slices.Contains(portOnly, s):
		return false
	}
	return !s.onDevice || s.stacked || t.Device() != "" && !t.isStacked()
}

func (t *target) isStacked() bool {
	kind, _ := t.Kind()
	return kind != ""
}

// readSection bridges a driver's passing error with what it said before, and
// takes a lasting one for a lack of support.
func (t *target) readSection(s *section) (*found, error) {
	f := newFound()
	err := s.read(t, f)
	switch {
	case !s.onDevice || t.isStacked() && t != t.nic || errors.Is(err, unix.ENODEV) || t.c.Err() != nil:
		return f, err
	case t != t.nic:
		return f, nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.last == nil {
		t.last = map[*section]*found{}
	}
	if err == nil {
		t.last[s] = f
	}
	return cmp.Or(t.last[s], newFound()), nil
}
