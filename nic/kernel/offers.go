package kernel

import (
	"net"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// survey finds out which rungs the device has, and what else each would hit.
func (d *device) survey(c *nl.Conn) {
	if id, a := d.where(); a.Offers == nil || !d.dropping.Load() { // Half way through a reset, much is missing.
		offers := offers(id, a, reloads(c, a), permanentMAC(c))
		d.update(func(a *location) { a.Offers = offers })
	}
}

func permanentMAC(c *nl.Conn) func(string) string {
	return func(name string) string {
		link, _ := c.LinkNamed(name)
		return net.HardwareAddr(link.Attrs.Bytes(unix.IFLA_PERM_ADDRESS)).String()
	}
}

func offers(id nic.Identity, a location, reloads bool, macOf func(string) string) []nic.Offer {
	all := rungsOf(id, a, reloads, macOf)
	if a.Device == "" {
		return all
	}
	// An RDMA device goes with the interface.
	for _, rdma := range sysfs.List(a.Device+"/infiniband", "") {
		for i := range all {
			if !all[i].KeepsInterface {
				all[i].Destroys = append(all[i].Destroys, "all connections of "+rdma)
			}
		}
	}
	return all
}

func rungsOf(id nic.Identity, a location, reloads bool, macOf func(string) string) []nic.Offer {
	all := []nic.Offer{{Rung: nic.RungLink, KeepsInterface: true}}
	if a.Device == "" {
		return all
	}
	on := occupancy{macOf: macOf}
	own := on.device(a.Device, id.Name)
	if reloads {
		all = append(all, nic.Offer{Rung: nic.RungDriver, Hits: own, Note: "devlink reload"})
	} else {
		// Asking would be doing it.
		all = append(all, nic.Offer{Rung: nic.RungDriver, KeepsInterface: true, Hits: on.ports(a.Device, id.Name), Note: "ethtool reset, if the driver turns out to have one"})
	}
	if !sysfs.Exists(a.Driver + "/unbind") {
		return all
	}
	all = append(all, nic.Offer{Rung: nic.RungRebind, Hits: own})
	if !a.PCI {
		return all
	}
	fn := a.function()
	resets := fn.Resets(len(siblings(a)) == 0)
	if resets {
		all = append(all, nic.Offer{Rung: nic.RungFunction, Hits: own})
	}
	if fn.Has("physfn") { // No rescan finds a virtual function.
		return all
	}
	if a.Port.Function == "" {
		return append(all, nic.Offer{Rung: nic.RungRemove, Hits: own, Note: "without a fence: there is no bridge above the device"})
	}
	shared := slices.Clone(own)
	for _, other := range siblings(a) {
		if hit := on.device(string(other), ""); len(hit) > 0 && len(interfacesOf(string(other))) > 0 {
			shared = append(shared, hit...)
		} else {
			shared = append(append(shared, nic.Identity{Address: other.Address()}), hit...)
		}
	}
	if !resets {
		all = append(all, nic.Offer{Rung: nic.RungBus, Hits: shared})
	}
	if len(shared) == len(own) {
		return append(all, nic.Offer{Rung: nic.RungRemove, Hits: own})
	}
	return append(all,
		nic.Offer{Rung: nic.RungRemove, Hits: shared, Note: "together with " + names(shared)},
		nic.Offer{Rung: nic.RungRemove, Hits: own, Note: "without a fence: the bus also holds " + names(shared[len(own):])})
}

func names(ids []nic.Identity) string {
	var all []string
	for _, id := range ids {
		if id.Name == "" {
			id.Name = id.Address
		}
		all = append(all, id.Name)
	}
	return strings.Join(all, ", ")
}

// siblings returns the other physical functions below the device's port.
func siblings(a location) []pcibus.Function {
	if a.Port.Function == "" {
		return nil
	}
	return slices.DeleteFunc(a.Port.Function.Below(), func(f pcibus.Function) bool { return f == a.function() || f.Has("physfn") })
}

// interfacesOf returns the interfaces that a bus device has in this namespace.
func interfacesOf(dir string) []string {
	names := sysfs.List(dir+"/net", "")
	for _, n := range sysfs.List(dir, "virtio") {
		names = append(names, sysfs.List(dir+"/virtio"+n+"/net", "")...)
	}
	return names
}

// inAnotherNamespace relies on sysfs showing the folder for a device's
// interfaces everywhere, and the interfaces only where they are.
func inAnotherNamespace(dir string) bool {
	virtio, _ := filepath.Glob(dir + "/virtio*/net")
	return (len(virtio) > 0 || sysfs.Exists(dir+"/net")) && len(interfacesOf(dir)) == 0
}

// occupancy finds who would suffer from a reset.
type occupancy struct{ macOf func(name string) string }

// ports returns a bus device's interfaces, but for one.
func (o occupancy) ports(dir, except string) []nic.Identity {
	var ids []nic.Identity
	for _, name := range interfacesOf(dir) {
		if name != except {
			ids = append(ids, nic.Identity{Address: filepath.Base(dir), Name: name, MAC: o.macOf(name)})
		}
	}
	return ids
}

// device adds to ports the virtual functions that are in use: up here, or
// bound and given to a guest or a container.
func (o occupancy) device(dir, except string) []nic.Identity {
	ids := o.ports(dir, except)
	for _, n := range sysfs.List(dir, "virtfn") {
		vf := sysfs.Resolve(dir + "/virtfn" + n)
		ports := o.ports(vf, "")
		if len(ports) == 0 && sysfs.Exists(vf+"/driver") {
			ids = append(ids, nic.Identity{Address: filepath.Base(vf)})
		}
		ids = append(ids, slices.DeleteFunc(ports, func(id nic.Identity) bool {
			return sysfs.Number(sysfs.Net+"/"+id.Name+"/flags")&unix.IFF_UP == 0
		})...)
	}
	return ids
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
