package daemon

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/internal/base/nicname"
	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/state"
)

// A pick is a NIC, with the patterns of the config that pick it.
type pick struct {
	id       nic.Identity
	patterns []string
}

// A miss is a name that picks no NIC.
type miss struct {
	name string
	line int // in the config file; 0 for the command line
	// unfit says that there are interfaces of that name, but not one NIC.
	unfit bool
	error
}

func virtual(id nic.Identity) bool { return strings.HasPrefix(id.Address, "virtual/") }

// picksVirtual reports whether a config could ask for a virtual interface of that name.
func picksVirtual(c config.Config, name string) bool {
	id := nic.Identity{Name: name, Address: "virtual/" + name}
	return slices.ContainsFunc(c.NICs, func(n config.NIC) bool {
		return slices.ContainsFunc(n.Match, func(pattern string) bool { return config.Picks(pattern, id, false) })
	})
}

// pickAll finds the NICs that a config asks for. Those that are held stay
// picked by the same patterns, since a reset or an operator may change a name.
func pickAll(c config.Config, present []kernel.Interface, records []state.Record, held []pick) (picks []pick, misses []miss) {
	at := map[string]int{}
	add := func(id nic.Identity, pattern string) {
		i, ok := at[id.Key()]
		if !ok {
			i, at[id.Key()], picks = len(picks), len(picks), append(picks, pick{id: id})
		}
		if !slices.Contains(picks[i].patterns, pattern) {
			picks[i].patterns = append(picks[i].patterns, pattern)
		}
	}
	entries := c.NICs
	if len(entries) == 0 {
		entries = []config.NIC{{Match: []string{"*"}}}
	}
	for _, n := range entries {
		for _, pattern := range n.Match {
			found := false
			for _, h := range held {
				if slices.Contains(h.patterns, pattern) {
					add(h.id, pattern)
					found = true
				}
			}
			if config.IsGlob(pattern) {
				for _, id := range glob(pattern, present, records) {
					add(id, pattern)
					found = true
				}
				if !found && len(c.NICs) > 0 {
					misses = append(misses, miss{pattern, n.Line, false, fmt.Errorf("no Ethernet NIC matches %q; see 'ip link'", pattern)})
				}
			} else if !found {
				if id, err := resolve(pattern, present, records); err != nil {
					unfit := slices.ContainsFunc(present, func(i kernel.Interface) bool { return named(i.Identity, pattern) })
					misses = append(misses, miss{pattern, n.Line, unfit, err})
				} else {
					add(id, pattern)
				}
			}
		}
	}
	return picks, misses
}

// glob includes NICs that a crash left in a recovery, which may have no interface.
func glob(pattern string, present []kernel.Interface, records []state.Record) (ids []nic.Identity) {
	for _, r := range records {
		if r.Recovery.ENA != 0 && config.Picks(pattern, r.Identity, !virtual(r.Identity)) {
			ids = append(ids, r.Identity)
		}
	}
	for _, iface := range present {
		if !iface.Stacked && config.Picks(pattern, iface.Identity, iface.Physical) {
			ids = append(ids, iface.Identity)
		}
	}
	return ids
}

// awaited returns the names, among the misses of the command line, of NICs that
// an earlier boot had or that are on the bus with no interface.
func awaited(misses []miss, records []state.Record, onBus func() []kernel.Missing) (names []string) {
	for _, m := range misses {
		picks := func(id nic.Identity) bool { return config.Picks(m.name, id, !virtual(id)) }
		if m.line == 0 && !m.unfit && (slices.ContainsFunc(records, func(r state.Record) bool { return picks(r.Identity) }) ||
			slices.ContainsFunc(onBus(), func(o kernel.Missing) bool { return named(nic.Identity{Address: o.Address}, m.name) })) {
			names = append(names, m.name)
		}
	}
	return names
}

// unknownName returns the first miss of the command line that is not awaited. Those of
// the file are no reason to leave the other NICs unwatched.
func unknownName(misses []miss, listErr error, awaited ...string) error {
	if i := slices.IndexFunc(misses, func(m miss) bool { return m.line == 0 && !slices.Contains(awaited, m.name) }); i >= 0 {
		return cmp.Or(listErr, misses[i].error)
	}
	return nil
}

func named(id nic.Identity, typed string) bool {
	return nicname.Matches(typed, id.Name, id.Address, id.MAC)
}

// resolve prefers a NIC in the middle of a recovery, since a reset may have
// given its name to another.
func resolve(name string, present []kernel.Interface, records []state.Record) (nic.Identity, error) {
	records = slices.DeleteFunc(slices.Clone(records), func(r state.Record) bool { return !named(r.Identity, name) })
	if i := slices.IndexFunc(records, func(r state.Record) bool { return r.Recovery.ENA != 0 }); i >= 0 {
		return records[i].Identity, nil
	}
	var found, physical []string
	var match kernel.Interface
	for _, iface := range present {
		if named(iface.Identity, name) {
			found, match = append(found, iface.Name), iface
		}
		if iface.Physical {
			physical = append(physical, iface.Name)
		}
	}
	switch {
	case len(found) > 1:
		return nic.Identity{}, fmt.Errorf("%s could be any of %s; use the interface name", name, strings.Join(found, ", "))
	case match.Stacked:
		return nic.Identity{}, fmt.Errorf("%s is a bond, bridge or VLAN; name the NICs under it instead", name)
	case len(found) == 1:
		return match.Identity, nil
	case len(records) == 1: // It is unplugged or unbound for now.
		return records[0].Identity, nil
	case len(physical) == 0:
		return nic.Identity{}, fmt.Errorf("there is no Ethernet NIC %q, nor any physical one; see 'ip link'", name)
	}
	return nic.Identity{}, fmt.Errorf("there is no Ethernet NIC %q; name one of %s, or give its MAC or PCI address", name, strings.Join(physical, ", "))
}
