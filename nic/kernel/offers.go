package kernel

import (
	"net"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// survey finds out which rungs the device has, and what else each would hit.
func (d *device) survey(c *nl.Conn) {
	if id, a := d.where(); a.Offers == nil || !d.dropping.Load() { // Half way through a reset, much is missing.
		offers := site{location: a, name: id.Name, reloads: reloads(c, a), lockedDown: pcibus.LockedDown(),
			occupancy: occupancy{macOf: permanentMAC(c), supervised: d.host.holds}}.offers()
		if c.Err() == nil || a.Offers == nil { // Else devlink was not asked.
			d.update(func(a *location) { a.Offers = offers })
		}
	}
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
	reloads, lockedDown bool
}

// resetsBound are the drivers that can have their function reset under them.
// The Intel server drivers are told of it, and rebuild; the others program the
// whole device when the link comes up.
var resetsBound = []string{"e1000e", "igb", "vmxnet3", "ice", "i40e"}

func (s site) offers() []nic.Offer {
	all := []nic.Offer{{Rung: nic.RungLink, KeepsInterface: true}}
	if s.Device == "" {
		return all
	}
	if s.PCI && !s.lockedDown {
		all = slices.Insert(all, 0, nic.Offer{Rung: nic.RungMend, KeepsInterface: true})
	}
	own := nic.Offer{Hits: s.device(s.Device, s.name), Assigned: assignedVFs(s.Device)}
	for _, rdma := range sysfs.List(s.Device+"/infiniband", "") {
		own.Destroys = append(own.Destroys, "all connections of "+rdma)
	}
	if s.reloads {
		all = append(all, as(own, nic.RungDriver, "devlink reload"))
	} else {
		// Asking would be doing it.
		all = append(all, nic.Offer{Rung: nic.RungDriver, KeepsInterface: true, Hits: s.ports(s.Device, s.name), Note: "ethtool reset, if the driver turns out to have one"})
	}
	if !sysfs.Exists(s.Driver + "/unbind") {
		return all
	}
	all = append(all, as(own, nic.RungRebind, ""))
	if !s.PCI {
		return all
	}
	return append(all, s.pciOffers(own)...)
}

func as(o nic.Offer, rung nic.Rung, note string) nic.Offer {
	o.Rung, o.Note = rung, note
	return o
}

// pciOffers takes what a reset of the function alone does to others.
func (s site) pciOffers(own nic.Offer) (all []nic.Offer) {
	fn, others := s.function(), siblings(s.location)
	resets := fn.Resets(len(others) == 0)
	if resets {
		function := as(own, nic.RungFunction, "")
		if slices.Contains(resetsBound, filepath.Base(s.Driver)) && len(own.Hits) == 0 && sysfs.Number(s.Device+"/sriov_numvfs") == 0 {
			function.KeepsInterface, function.Note = true, "with the driver bound"
		}
		all = append(all, function)
	}
	if fn.Has("physfn") { // No rescan finds a virtual function.
		return all
	}
	if s.Port.Function == "" {
		return append(all, as(own, nic.RungRemove, "without a fence: there is no bridge above the device"))
	}
	shared := own
	for _, other := range others {
		if len(interfacesOf(string(other))) == 0 {
			shared.Hits = slices.Concat(shared.Hits, []nic.Identity{{Address: other.Address()}})
		}
		shared.Hits = slices.Concat(shared.Hits, s.device(string(other), ""))
		shared.Assigned = slices.Concat(shared.Assigned, assignedVFs(string(other)))
	}
	if !resets && (!s.lockedDown || s.Port.KernelResets()) {
		all = append(all, as(shared, nic.RungBus, ""))
	}
	switch {
	case s.lockedDown:
		return append(all, as(own, nic.RungRemove, "without a fence: the kernel is locked down"))
	case len(others) == 0:
		return append(all, as(own, nic.RungRemove, ""))
	}
	return append(all, as(shared, nic.RungRemove, "together with "+names(shared.Hits)),
		as(own, nic.RungRemove, "without a fence: the bus also holds "+names(shared.Hits[len(own.Hits):])))
}

func devlinkHandle(a location) nl.Attrs {
	return nl.Attrs{nl.Text(unix.DEVLINK_ATTR_BUS_NAME, sysfs.LinkName(a.Device+"/subsystem")), nl.Text(unix.DEVLINK_ATTR_DEV_NAME, filepath.Base(a.Device))}
}

// reloads reports whether devlink can restart the driver.
func reloads(c *nl.Conn, a location) bool {
	if a.Device == "" {
		return false
	}
	reply, _ := c.Generic("devlink", unix.DEVLINK_CMD_GET, 0, devlinkHandle(a))
	return offersReinit(reply)
}

// offersReinit relies on devlink keeping statistics for just the actions that a driver has.
func offersReinit(device nl.Attrs) bool {
	for _, action := range device.Nested(unix.DEVLINK_ATTR_DEV_STATS).Nested(unix.DEVLINK_ATTR_RELOAD_STATS) {
		if nl.Parse(action.Data).Uint(unix.DEVLINK_ATTR_RELOAD_ACTION) == unix.DEVLINK_RELOAD_ACTION_DRIVER_REINIT {
			return true
		}
	}
	return false
}
