package fma

import (
	"fmt"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/when"
)

// A rule says which engine counts an error, and what it means if that fires.
type rule struct {
	engine   string
	limit    Limit
	weighted bool
	fault    Class
	counts   string // for the sentence that states the problem
}

func under(c ereports.Class, prefix string) bool { return strings.HasPrefix(string(c), prefix) }

func (p Policy) ruleFor(e ereports.Ereport) (rule, bool) {
	switch c := e.Class; {
	case e.Evidence[ereports.Hearsay] != "", c == ereports.BusNarrowed:
	case c == ereports.DevicePFReset: // Every change to a virtual function makes one.
	case c == ereports.DeviceFirmware, c == ereports.DeviceMismatch:
		return rule{"firmware", Limit{0, time.Second}, false, DeviceFirmware, "firmware errors"}, true
	case c == ereports.DeviceThermal:
		return rule{"thermal", p.Thermal, false, DeviceOverheat, "warnings of heat"}, true
	case c == ereports.LinkErrors, c == ereports.LinkFlapping:
		return rule{"link", p.Link, c == ereports.LinkFlapping, LinkCable, "link errors"}, true
	case e.Evidence["severity"] == "correctable":
		return rule{string(c), p.Correctable, true, BusLink, "correctable PCIe errors of one type"}, true
	case c == ereports.BusPrefix+"tl.ptlp" && !e.Fatal:
		return rule{"poisoned", p.Poisoned, true, BusPoisoned, "poisoned packets"}, true
	case under(c, "ereport.io.device."), under(c, string(ereports.BusPrefix)):
		return rule{"device", p.Device, false, DeviceUnstable, "device errors"}, true
	}
	return rule{}, false
}

func (r rule) problem(latest Event) string {
	if r.limit.N == 0 {
		return latest.Detail
	}
	return fmt.Sprintf("more than %d %s within %s; the last was: %s", r.limit.N, r.counts, when.Brief(r.limit.T), latest.Detail)
}

// lasting gives the fault that a condition shows if it does not pass.
var lasting = map[ereports.Class]Class{
	ereports.BusNarrowed:  BusLink,
	ereports.LinkSlow:     LinkCable,
	ereports.DeviceHealth: DeviceUnstable,
}

// A part is where a problem lies. A card has at most one open case for each,
// whose class is the gravest that has been found.
type part int

const (
	inDevice part = iota
	inBus
	inCable
	inCooling
	inStart
)

var faults = map[Class]struct {
	part    part
	gravity int
}{
	DeviceUnstable: {inDevice, 0}, DeviceFirmware: {inDevice, 1}, DeviceDead: {inDevice, 2},
	BusLink: {inBus, 0}, BusPoisoned: {inBus, 1},
	LinkCable:      {inCable, 0},
	DeviceOverheat: {inCooling, 0},
	DeviceMissing:  {inStart, 0},
}
