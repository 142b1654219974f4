package kernel

import (
	"net"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// survey finds out which rungs the device has, and what else each would hit.
// Without askDevlink, whose lock a driver may hold for minutes, it goes by the last answer.
func (d *device) survey(c *nl.Conn, askDevlink bool) {
	if _, a := d.where(); a.Offers == nil || !d.dropping.Load() { // Half way through a reset, much is missing.
		if askDevlink {
			if can := reloads(c, a); c.Err() == nil {
				d.reloads.Store(can)
			}
		}
		offers := d.site(c).offers()
		if c.Err() == nil || a.Offers == nil { // Else devlink was not asked.
			d.update(func(a *location) { a.Offers = offers })
		}
	}
}

// site does not wait, but its result's macOf and closesPort may, for the RTNL lock.
func (d *device) site(c *nl.Conn) site {
	id, a := d.where()
	return site{location: a, name: id.Name, driver: d.facts(), reloads: d.reloads.Load(), lockedDown: pcibus.LockedDown(),
		closesPort: sync.OnceValue(func() bool { return closesPort(c, a.Index) }),
		occupancy:  occupancy{macOf: permanentMAC(c), supervised: d.host.holds, armed: d.host.arms}}
}

func permanentMAC(c *nl.Conn) func(string) string {
	return func(name string) string {
		link, _ := c.LinkNamed(name)
		return net.HardwareAddr(link.Attrs.Bytes(unix.IFLA_PERM_ADDRESS)).String()
	}
}

// A site is all that a device's rungs depend on.
type site struct {
	location
	occupancy
	name                string
	driver              drivers.Driver
	reloads, lockedDown bool
	closesPort          func() bool // link-down-on-close is on; asked only where it matters
}

func (a location) hasVFs() bool { return sysfs.Number(a.Device+"/sriov_numvfs") > 0 }

func (s site) offers() []nic.Offer {
	link := s.byLinkDown()
	all := []nic.Offer{as(link, nic.RungLink, "")}
	if s.Device == "" {
		return all
	}
	if s.PCI && !s.lockedDown {
		all = slices.Insert(all, 0, as(link, nic.RungMend, ""))
	}
	own := s.byUnbinding()
	switch {
	case s.reloads && (s.driver.Reload.Is != drivers.WithoutVFs || !s.hasVFs()):
		all = append(all, as(own, nic.RungDriver, "devlink reload"))
	case s.driver.Reset.Is == drivers.ResetAll:
		all = append(all, as(s.byEthtool(), nic.RungDriver, "ethtool reset"))
	case s.driver.Reset.Is == drivers.MayReset: // Asking would be doing it.
		all = append(all, as(s.byEthtool(), nic.RungDriver, "ethtool reset, if the driver turns out to have one"))
	}
	if sysfs.Exists(s.Driver + "/unbind") {
		all = append(all, as(own, nic.RungRebind, ""))
		if s.PCI {
			all = append(all, s.pciOffers(own)...)
		} else if s.USB.Dir != "" {
			all = append(all, s.usbOffers()...)
		}
	}
	if s.driver.Dead.Is == drivers.Hangs {
		for i, o := range all {
			all[i].Note = strings.TrimPrefix(o.Note+"; not for a dead device, which the driver would wait for without end", "; ")
		}
	}
	return all
}

const (
	notPCI   = "it is not a PCI device"
	noBridge = "there is no bridge above the device"
	lockdown = "the kernel is locked down, and allows no write to config space"
)

// whyNot explains a rung that offers has left out.
func (s site) whyNot(rung nic.Rung) string {
	usb := s.USB.Dir != ""
	switch {
	case s.Device == "":
		return "it is a virtual interface"
	case rung == nic.RungRecover:
		return "it is there only while a health reporter of the driver shows an error"
	case rung == nic.RungDriver && s.driver.Reload.Is == drivers.WithoutVFs && s.hasVFs():
		return "the driver refuses a reload while it has virtual functions"
	case rung == nic.RungDriver:
		return "the driver has no reset or reload of its own"
	case rung != nic.RungMend && !sysfs.Exists(s.Driver+"/unbind"):
		return "the driver cannot be unbound"
	case rung == nic.RungBus && usb:
		return "its USB port cannot be turned off"
	case !s.PCI:
		return notPCI
	case rung == nic.RungMend:
		return lockdown
	case rung == nic.RungFunction:
		return "the kernel has no reset for this function alone"
	case s.function().Has("physfn"):
		return "it is a virtual function, which no rescan would find again"
	case s.Port.Function == "":
		return noBridge
	}
	return "the kernel is locked down, and has no bus reset of its own before Linux 6.13"
}

func as(o nic.Offer, rung nic.Rung, note string) nic.Offer {
	o.Rung, o.Note = rung, note
	return o
}

func (s site) usbOffers() []nic.Offer {
	whole := s.byUSBReset()
	all := []nic.Offer{as(whole, nic.RungFunction, "USB reset")}
	if s.driver.ResetsBound.Is {
		all[0].KeepsInterface, all[0].Note = true, "USB reset, with the driver bound"
	}
	if s.USB.Port != "" {
		all = append(all, as(whole, nic.RungBus, "turns the USB port off and on"))
	}
	return all
}

// pciOffers takes what a reset of the function alone does to others.
func (s site) pciOffers(own nic.Offer) (all []nic.Offer) {
	fn, others := s.function(), siblings(s.location)
	if fn.Resets(len(others) == 0) {
		function := as(own, nic.RungFunction, "")
		if s.driver.ResetsBound.Is && len(own.Hits) == 0 && !s.hasVFs() {
			function.KeepsInterface, function.Note = true, "with the driver bound"
		}
		all = append(all, function)
	}
	if fn.Has("physfn") { // No rescan finds a virtual function.
		return all
	}
	shared := own
	for _, other := range others {
		shared.Hits = slices.Concat(shared.Hits, s.neighbour(string(other)))
		shared.Assigned = slices.Concat(shared.Assigned, assignedVFs(string(other)))
	}
	if s.Port.Function != "" && (!s.lockedDown || s.Port.KernelResets()) {
		all = append(all, as(shared, nic.RungBus, ""))
	}
	if why := s.whyNoFence(); why != "" {
		return append(all, as(own, nic.RungRemove, "without a fence: "+why))
	}
	all = append(all, as(shared, nic.RungRemove, ""))
	if len(others) > 0 {
		all = append(all, as(own, nic.RungRemove, "without a fence: the bus also holds "+names(shared.Hits[len(own.Hits):])))
	}
	return all
}

// whyNoFence is "" if there can be one, given the whole bus.
func (s site) whyNoFence() string {
	switch {
	case s.driver.Dead.Is == drivers.TimesOut:
		return "the driver ignores one and times out by itself, so this waits until the RTNL lock is free"
	case s.driver.Dead.Is == drivers.Hangs:
		return "the driver ignores one"
	case s.Port.Function == "":
		return noBridge
	case s.lockedDown:
		return "the kernel is locked down"
	}
	return ""
}
