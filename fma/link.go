package fma

import (
	"slices"
	"strings"
)

// linkSuspects orders a link's suspects by the latest ereport whose evidence
// names any. If one does, start says in a sentence where to begin.
func (c *Case) linkSuspects() (all []Suspect, start string) {
	if !c.platform().HasCable() {
		return c.suspects(odds{driver: 20}), ""
	}
	device, _ := c.hardware()
	parts := map[string]struct{ what, first string }{
		"cable":  {"the cable or optic of " + c.NIC, "Start with the cable and its connectors."},
		"module": {"the plug-in module of " + c.NIC, "Start with the plug-in module; 'ethtool -m' shows its readings."},
		"peer":   {"the switch port or host at the other end of " + c.NIC, "Start with the port at the other end, and its settings."},
		"driver": {strings.TrimSpace("the driver " + c.Driver), "Start with the driver's lines in the kernel log."},
		"device": {device, "Start with the NIC itself."},
		"slot":   {"the power and airflow of the slot at " + c.Address, "Start with the slot."},
	}
	var named []string
	for _, e := range c.Ereports {
		if kinds := slices.DeleteFunc(strings.Fields(e.Suspects), func(kind string) bool { return parts[kind].what == "" }); len(kinds) > 0 {
			named = kinds
		}
	}
	// The first suspect's certainty, like the rest, is judgement.
	certainty, usual := 60, []string{"cable", "peer", "device"}
	if _, known := c.cure(); known {
		certainty, usual = 45, []string{"cable", "driver", "peer", "device"}
	}
	if named != nil {
		certainty, start = 70, parts[named[0]].first
	}
	kinds := slices.Concat(named, slices.DeleteFunc(usual, func(kind string) bool { return slices.Contains(named, kind) }))
	left := 100
	for i, kind := range kinds {
		if i == len(kinds)-1 {
			certainty = left
		}
		all, left = append(all, Suspect{kind, certainty, parts[kind].what}), left-certainty
		certainty = left * 2 / 3
	}
	return all, start
}
