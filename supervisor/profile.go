package supervisor

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
)

// A profile is a NIC's settings: learned, pinned and missing. It touches
// neither device nor disk, and never changes a map in place.
type profile struct {
	record     state.Record
	properties map[string]nic.Property
	configured map[string]string // the pins of the Policy, in canonical form
	badPins    string            // why the rest of them are ignored
}

// pins returns the values that an operator has pinned, by Set or in the Policy.
func (p *profile) pins() map[string]string {
	if len(p.configured) == 0 {
		return p.record.Pinned
	}
	pins := map[string]string{}
	maps.Copy(pins, p.record.Pinned)
	maps.Copy(pins, p.configured)
	return pins
}

// unpinned returns what the host had set, whether it is in place or missing.
func (p *profile) unpinned() nic.Settings {
	all := p.record.Learned.With(nil)
	for key, setting := range p.record.Owed {
		// What stands in for a setting that cannot come back is worth keeping.
		if _, replaced := all[key]; !replaced || !setting.Unreplayable {
			all[key] = setting
		}
	}
	return all
}

// dropMissing forgets some missing settings, and keeps others only to name them. It reports whether there were any.
func (p *profile) dropMissing(lapsed, final []string) bool {
	if len(lapsed)+len(final) == 0 {
		return false
	}
	stillMissing := maps.Clone(p.record.Owed)
	for _, key := range final {
		setting := stillMissing[key]
		setting.Unreplayable = true
		stillMissing[key] = setting
	}
	p.record.Owed = without(stillMissing, lapsed)
	return true
}

// want returns the settings that a replay must leave.
func (p *profile) want() nic.Settings { return p.unpinned().With(p.pins()) }

// merge makes a reading the learned settings. It reports whether they have
// changed, and whether by something that restarts the link.
func (p *profile) merge(snap nic.Snapshot, scope nic.Scope, carrier bool) (changed, restarted bool) {
	old, learned := p.record.Learned, snap.Settings.With(nil)
	for key, setting := range old {
		// Without a link, drivers hide or misreport some of their settings.
		_, shown := learned[key]
		if !shown && setting.OnDevice && (scope == nic.ScopeHost || !carrier) || slices.Contains(snap.Unsure, key) {
			learned[key] = setting
		}
	}
	missing := nic.Settings{}
	for _, key := range p.record.Owed.Missing(learned) {
		// Else someone has chosen another value since the loss was read.
		if old[key].Equal(learned[key]) || old[key].Equal(p.record.Owed[key]) {
			missing[key] = p.record.Owed[key]
		}
	}
	// Lifetimes alone are not worth a write: the journal brings them up to date.
	differing := old.Missing(learned)
	changed = len(old) != len(learned) || len(differing) > 0 || len(missing) != len(p.record.Owed)
	p.record.Learned, p.record.Owed = learned, missing
	return changed, slices.ContainsFunc(differing, func(key string) bool { return old[key].OnDevice || key == nic.KeyMTU })
}

// replace takes what was read back, if anything was, as learned, and the rest of want as missing.
func (p *profile) replace(want, have nic.Settings) {
	missing := nic.Settings{}
	for key, setting := range p.record.Owed {
		if _, ok := want[key]; !ok {
			missing[key] = setting
		}
	}
	for _, key := range want.Missing(have) {
		missing[key] = want[key]
	}
	p.record.Owed = missing
	if have != nil {
		p.record.Learned = have
	}
}

// abridge keeps a list short enough for a line of status.
func abridge(keys []string) []string {
	const most = 10
	if len(keys) > most {
		return append(keys[:most:most], fmt.Sprintf("and %d more", len(keys)-most))
	}
	return keys
}
