package kernel

import (
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// Each of these returns what one way of resetting does to others, as an offer without a rung.

// byLinkDown is that of setting the interface down.
func (s site) byLinkDown() nic.Offer {
	o := nic.Offer{KeepsInterface: true}
	reach := s.driver.LinkDown.Is
	s.supervised = s.armed // One that is only observed resumes as any other does.
	switch {
	case s.Device == "" || reach == drivers.InterfaceAlone:
	case reach == drivers.Lower:
		o.Hits, o.Interrupts = s.users(s.lowerVFs())
	default:
		o.Destroys = s.rdma()
		if vfs := vfsOf(s.Device); len(vfs) > 0 && (reach == drivers.WholePort || s.closesPort()) {
			o.Hits, o.Interrupts = s.users(vfs)
		}
	}
	return o
}

// byEthtool is that of an ethtool reset, which stops the interface on its way.
func (s site) byEthtool() nic.Offer {
	o := s.byLinkDown()
	o.Hits = slices.Concat(s.ports(s.Device, s.name), o.Hits)
	return o
}

// byUnbinding is that of anything after which the driver starts anew.
func (s site) byUnbinding() nic.Offer {
	lower, _ := s.users(s.lowerVFs())
	return nic.Offer{Hits: slices.Concat(s.device(s.Device, s.name), lower), Assigned: assignedVFs(s.Device), Destroys: s.rdma()}
}

// byUSBReset adds the other functions of a composite device.
func (s site) byUSBReset() nic.Offer {
	o := s.byUnbinding()
	for _, dir := range s.USB.Interfaces() {
		// A CDC driver claims a second interface for its data.
		if dir != s.Device && (sysfs.Exists(dir+"/net") || sysfs.Resolve(dir+"/driver") != s.Driver) {
			o.Hits = slices.Concat(o.Hits, s.neighbour(dir))
		}
	}
	return o
}

func (s site) rdma() (connections []string) {
	for _, name := range sysfs.List(s.Device+"/infiniband", "") {
		if !rdmaIdle(name) {
			connections = append(connections, "all connections of "+name)
		}
	}
	return connections
}

// lowerVFs returns the virtual functions that carry a synthetic interface's traffic.
func (s site) lowerVFs() (dirs []string) {
	if s.driver.LinkDown.Is != drivers.Lower {
		return nil
	}
	iface := filepath.Join(s.Device, "net", s.name)
	for _, name := range sysfs.List(iface, "lower_") {
		if dir := sysfs.Resolve(iface + "/lower_" + name + "/device"); dir != "" {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// closesPort reports whether the driver has been told to take the port down with
// the interface, or will not say. It takes the RTNL lock.
func closesPort(c *nl.Conn, index uint32) bool {
	reply, err := c.Generic(unix.ETHTOOL_GENL_NAME, unix.ETHTOOL_MSG_PRIVFLAGS_GET, 0,
		nl.Attrs{nl.Nest(unix.ETHTOOL_A_PRIVFLAGS_HEADER, nl.U32(unix.ETHTOOL_A_HEADER_DEV_INDEX, index))})
	return err != nil || slices.Contains(bitsOn(reply.Nested(unix.ETHTOOL_A_PRIVFLAGS_FLAGS)), "link-down-on-close")
}

// bitsOn names the bits that are set in one of ethtool's bit sets.
func bitsOn(set nl.Attrs) (names []string) {
	for _, a := range set.Nested(unix.ETHTOOL_A_BITSET_BITS) {
		if bit := nl.Parse(a.Data); set.Has(unix.ETHTOOL_A_BITSET_NOMASK) || bit.Has(unix.ETHTOOL_A_BITSET_BIT_VALUE) {
			names = append(names, bit.Text(unix.ETHTOOL_A_BITSET_BIT_NAME))
		}
	}
	return names
}
