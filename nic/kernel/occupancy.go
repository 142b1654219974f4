package kernel

import (
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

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
type occupancy struct {
	macOf      func(name string) string
	supervised func(index uint32) bool
}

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

// device adds to ports the virtual functions that are up and supervised. Other
// interfaces of virtual functions are the replay's to bring back.
func (o occupancy) device(dir, except string) []nic.Identity {
	ids := o.ports(dir, except)
	for _, n := range sysfs.List(dir, "virtfn") {
		ids = append(ids, slices.DeleteFunc(o.ports(sysfs.Resolve(dir+"/virtfn"+n), ""), func(id nic.Identity) bool {
			link := sysfs.Net + "/" + id.Name
			return sysfs.Number(link+"/flags")&unix.IFF_UP == 0 || !o.supervised(uint32(sysfs.Number(link+"/ifindex")))
		})...)
	}
	return ids
}

// assignedVFs returns the virtual functions that a virtual machine may have.
func assignedVFs(dir string) (addresses []string) {
	for _, n := range sysfs.List(dir, "virtfn") {
		vf := sysfs.Resolve(dir + "/virtfn" + n)
		if pcibus.Function(vf).Assigned() {
			addresses = append(addresses, filepath.Base(vf))
		}
	}
	return addresses
}
