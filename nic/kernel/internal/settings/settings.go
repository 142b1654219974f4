// Package settings reads a kernel NIC's configuration, and that of the
// interfaces stacked on it, and puts it back.
//
// To replay one more kind of setting, write a section and add it to a list below.
package settings

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/failpoint"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// A section is one kind of setting of one interface.
type section struct {
	// keys are those that it owns; one that ends in "." or "/" is a prefix.
	keys []string
	// onDevice says that reading it asks the driver. Such a section is read for
	// the NIC alone, unless stacked is set.
	onDevice, stacked bool

	read  func(t *target, out *found) error
	apply func(t *target, c change) error // nil if it can only be named
}

// perLink is in dependency order. Much is set before the link goes up, so that
// it negotiates once.
var perLink = []*section{
	nameSection, altNameSection, labelSection, powerSection,
	privateFlags, features, channels, rings, coalescing,
	linkModes, pause, fec, eee, wakeOnLAN,
	mtuSection, macSection, flagSection, sysctlSection, tokenSection,
	masterSection, portSection, bridgeVLANSection, qdiscSection,
	adminSection,
	lateSysctlSection, rssSection, flowHashSection, vfCountSection, vfSection,
	addressSection, neighbourSection, filterSection,
	programSection, flowRuleSection,
}

// perMaster is what a bond or bridge loses with its last port.
var perMaster = []*section{macSection, neighbourSection}

// perStack may refer to any interface of the stack, so it comes last.
var perStack = []*section{nexthopSection, routeSection, foreignSection}

func (s *section) owns(key string) bool {
	return slices.ContainsFunc(s.keys, func(k string) bool {
		return k == key || strings.ContainsAny(k[len(k)-1:], "./") && strings.HasPrefix(key, k)
	})
}

// found collects what a section reads.
type found nic.Snapshot

func newFound() *found {
	return &found{Settings: nic.Settings{}, Properties: map[string]nic.Property{}}
}

func (f *found) value(key, value string) { f.Settings[key] = nic.Setting{Value: value} }

func (f *found) property(key, value string, p nic.Property) {
	f.value(key, value)
	f.Properties[key] = p
}

func (f *found) unreplayable(key, what string) {
	f.Settings[key] = nic.Setting{Value: what, Unreplayable: true}
}

func onOff(on bool) string {
	if on {
		return "on"
	}
	return "off"
}

// A change is what a section has to do.
type change struct {
	keys []string // those that differ, by Order and then by name
	want nic.Settings
	have *found
}

// each calls f for every key that differs, and names the ones that fail.
func (c change) each(f func(key string, s nic.Setting) error) error {
	var errs []error
	for _, key := range c.keys {
		// Someone else replaying the same setting is no failure.
		if err := f(key, c.want[key]); err != nil && !errors.Is(err, unix.EEXIST) {
			errs = append(errs, fmt.Errorf("%s: %w", key, err))
		}
	}
	return errors.Join(errs...)
}

// A Keeper reads and applies the settings of one NIC. It is safe for concurrent use.
type Keeper struct {
	// Foreign finds upper interfaces in other namespaces.
	Foreign *Namespaces

	mu   sync.Mutex
	last map[*section]*found // guarded by mu; each device section's last good reading
}

// Forget is for when the NIC has a new interface.
func (k *Keeper) Forget() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last = nil
}

// Read reads the settings of the interface with the given index.
func (k *Keeper) Read(c *nl.Conn, index uint32, scope nic.Scope) (nic.Snapshot, error) {
	st, err := newStack(c, index, k.Foreign)
	if err != nil {
		return nic.Snapshot{}, err
	}
	all := newFound()
	if err := st.explore(all); err != nil {
		return nic.Snapshot{}, err
	}
	read := func(t *target, sections []*section) error {
		for _, s := range sections {
			if s == lateSysctlSection || s.onDevice && (scope == nic.ScopeHost || t != st.nic && !s.stacked) {
				continue
			}
			f, err := k.readSection(t, s)
			if err != nil {
				return fmt.Errorf("%s of %s: %w", strings.TrimRight(s.keys[0], "./"), t.Name, err)
			}
			for key, setting := range f.Settings {
				setting.OnDevice = s.onDevice
				all.Settings[t.prefix+key] = setting
				if (s == linkModes || s == pause) && t.Flags&unix.IFF_LOWER_UP == 0 {
					all.Unsure = append(all.Unsure, key)
				}
			}
			if t == st.nic {
				maps.Copy(all.Properties, f.Properties)
			}
		}
		return nil
	}
	for _, t := range st.links {
		if err := read(t, perLink); err != nil {
			return nic.Snapshot{}, err
		}
	}
	for _, t := range st.masters {
		err = cmp.Or(err, read(t, perMaster))
	}
	if err = cmp.Or(err, read(st.nic, perStack)); err != nil {
		return nic.Snapshot{}, err
	}
	// Dumps take no lock, so they may have seen the interface being dismantled.
	return nic.Snapshot(*all), st.nic.refresh()
}

// readSection bridges a driver's passing error with what it said before, and
// takes a lasting one for a lack of support.
func (k *Keeper) readSection(t *target, s *section) (*found, error) {
	f := newFound()
	err := s.read(t, f)
	if !s.onDevice || t != t.nic || errors.Is(err, unix.ENODEV) || t.c.Err() != nil {
		return f, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.last == nil {
		k.last = map[*section]*found{}
	}
	if err == nil {
		k.last[s] = f
	}
	return cmp.Or(k.last[s], newFound()), nil
}

// Apply makes the interface with the given index hold want. With rejoin unset
// it stays out of its bond.
func (k *Keeper) Apply(c *nl.Conn, index uint32, want nic.Settings, rejoin bool) error {
	st, err := newStack(c, index, k.Foreign)
	if err != nil {
		return err
	}
	st.rejoin, st.want = rejoin, want
	_, st.replaying = want[nic.KeyName]
	errs := []error{st.nic.applyAll(perLink, want)}
	failpoint.At("half-applied")
	for _, name := range uppersOf(want) {
		t, err := st.create(name, want[upperPrefix(name)+keyLink])
		if err == nil {
			err = t.applyAll(perLink, want)
		}
		errs = append(errs, wrap(name, err))
	}
	errs = append(errs, st.findMasters())
	for _, t := range st.masters {
		errs = append(errs, wrap(t.Name, t.applyAll(perMaster, want)))
	}
	return errors.Join(append(errs, st.nic.applyAll(perStack, want), c.Err())...)
}

func wrap(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}

func (t *target) applyAll(sections []*section, all nic.Settings) error {
	var errs []error
	for _, s := range sections {
		c := change{want: nic.Settings{}, have: newFound()}
		for key, setting := range all {
			if key, ok := strings.CutPrefix(key, t.prefix); ok && s.owns(key) && !setting.Unreplayable {
				c.want[key] = setting
			}
		}
		if len(c.want) == 0 || s.apply == nil || t.c.Err() != nil {
			continue
		}
		if err := s.read(t, c.have); err != nil {
			errs = append(errs, wrap(s.keys[0], err))
			continue
		}
		c.keys = c.want.Missing(c.have.Settings)
		if len(c.keys) > 0 {
			slices.SortStableFunc(c.keys, func(a, b string) int { return cmp.Compare(c.want[a].Order, c.want[b].Order) })
			errs = append(errs, s.apply(t, c), t.refresh())
		}
	}
	return errors.Join(errs...)
}
