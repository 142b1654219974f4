package fma

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/advice"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
)

// odds are the certainties of the suspects, in percent. They are judgement, not measurement.
type odds struct{ driver, device, slot, cable int }

func oddsFor(fault Class, cause ereports.Class, cureKnown bool) odds {
	switch {
	case fault == DeviceMissing && cause == ereports.DeviceFirmwareMissing:
		return odds{driver: 90, device: 10}
	case fault == DeviceMissing:
		return odds{driver: 50, device: 35, slot: 15}
	case fault == BusLink:
		return odds{slot: 60, device: 40}
	case fault == DeviceOverheat:
		return odds{slot: 60, device: 30, cable: 10}
	case cause == ereports.DriverExit:
		return odds{driver: 90, device: 10}
	case cureKnown && fault != DeviceDead:
		return odds{driver: 70, device: 30}
	case cause == ereports.BusDMAFault, cause == ereports.DeviceMismatch:
		return odds{driver: 60, device: 40}
	case under(cause, string(ereports.BusPrefix)):
		return odds{device: 60, slot: 40}
	case fault == DeviceUnstable && cause == ereports.DeviceStall:
		return odds{device: 50, driver: 50}
	}
	return odds{device: 80, driver: 20}
}

// commonest returns the class of most of a case's errors.
func (c *Case) commonest() (cause ereports.Class) {
	counts := map[ereports.Class]int{}
	for _, e := range c.Ereports {
		counts[e.Class]++
		if counts[e.Class] >= counts[cause] {
			cause = e.Class
		}
	}
	return cause
}

func (c *Case) cure() (advice.Cure, bool) { return advice.CureFor(c.Driver, c.commonest()) }

// describe brings all that is derived up to date. s is the NIC of the case.
func (c *Case) describe(s *subject) {
	cause := c.commonest()
	cure, known := c.cure()
	var start string
	if c.Class == LinkCable {
		c.Suspects, start = c.linkSuspects()
	} else {
		c.Suspects = c.suspects(oddsFor(c.Class, cause, known))
	}
	c.Impact, c.Advice, c.Cure, c.Pin = c.impact(s), advice.For(c.platform(), cause), "", ""
	if start != "" {
		c.Advice = start + " " + c.Advice
	}
	if c.Class == DeviceDead {
		c.Advice = strings.TrimSpace("If it is still lost, 'nicwarden status' says why each reset failed; " + advice.LastResort(c.platform()) + " does more than any reset. " + c.Advice)
	}
	switch {
	case known && len(c.Pinned) > 0:
		c.Advice += " The known cure for " + c.Driver + " has been pinned: " + strings.Join(c.Pinned, ", ") + "."
	case known:
		c.Advice += " The known lasting cure for " + c.Driver + " is to " + cure.What + "."
		c.Cure = cure.Shell(c.NIC)
		c.Pin = cure.Pin(c.NIC)
	}
	if c.Class == DeviceMissing {
		c.Advice += " If it is meant to be so, dismiss it with 'nicwarden acquit " + c.Address + "'."
	}
}

func (c *Case) platform() drivers.Platform { return drivers.PlatformOf(c.Driver, c.Address, false) }

// hardware names the device and what it is plugged into, in the words of its platform.
func (c *Case) hardware() (device, slot string) {
	device, slot = "the card "+c.MAC, "the slot or riser at "+c.Address
	switch c.platform() {
	case drivers.BuiltIn:
		device = "the board, or its built-in NIC " + c.MAC
	case drivers.USB:
		device, slot = "the USB adapter "+c.MAC, "the USB port, hub or power supply at "+c.Address
	case drivers.Virtual:
		device = "the hypervisor or host behind " + c.NIC
	case drivers.VF:
		device = "the physical function (PF) behind " + c.NIC
	}
	return strings.TrimSpace(device), slot
}

// suspects gives the device the odds of the parts that its platform lacks.
func (c *Case) suspects(o odds) []Suspect {
	switch c.platform() {
	case drivers.BuiltIn:
		o.device, o.slot = o.device+o.slot, 0
	case drivers.USB:
		if o.slot == 0 {
			o.device, o.slot = o.device-o.device/2, o.device/2
		}
	case drivers.Virtual, drivers.VF:
		o = odds{driver: o.driver, device: 100 - o.driver}
	}
	device, slot := c.hardware()
	all := slices.DeleteFunc([]Suspect{
		{"driver", o.driver, strings.TrimSpace("the driver " + c.Driver)},
		{"device", o.device, device},
		{"slot", o.slot, slot},
		{"cable", o.cable, "the cable or optic of " + c.NIC},
	}, func(s Suspect) bool { return s.Certainty == 0 })
	slices.SortStableFunc(all, func(a, b Suspect) int { return b.Certainty - a.Certainty })
	return all
}

func (c *Case) impact(s *subject) string {
	var parts []string
	switch {
	case c.Class == DeviceMissing && c.State != Repaired:
		return "The NIC has no interface, and carries no traffic."
	case c.Retired:
		parts = append(parts, "The NIC is retired, and carries no traffic.")
	case s != nil && s.Lost != nil:
		parts = append(parts, "Service is lost.")
	case s != nil && s.Degraded:
		parts = append(parts, "Service is degraded.")
	default:
		parts = append(parts, "The NIC is in service.")
	}
	down := (time.Duration(c.DownMS) * time.Millisecond).Round(100 * time.Millisecond)
	if c.Outages == 1 {
		parts = append(parts, fmt.Sprintf("One outage lasted %v.", down))
	} else if c.Outages > 1 {
		parts = append(parts, fmt.Sprintf("%d outages lasted %v in all.", c.Outages, down))
	}
	return strings.Join(parts, " ")
}
