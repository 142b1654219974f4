package kernel

import (
	"context"
	"errors"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// An Interface is one of the host's Ethernet interfaces.
type Interface struct {
	nic.Identity
	// Physical says that a device on a bus is behind it.
	Physical bool
	// Stacked says that it is made of others, as a bond, bridge or VLAN is.
	Stacked bool
}

// Interfaces lists the host's Ethernet interfaces. It can wait for the RTNL lock.
func (h *Host) Interfaces(ctx context.Context) ([]Interface, error) {
	c, err := nl.Dial(ctx)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	var all []Interface
	for _, name := range sysfs.List(sysfs.Net, "") {
		if !ethernet(name) {
			continue
		}
		link, err := c.LinkNamed(name)
		if errors.Is(err, unix.ENODEV) {
			continue
		} else if err != nil {
			return nil, err
		}
		bus := busDevice(name)
		all = append(all, Interface{Identity: identify(link, bus), Physical: bus != "",
			Stacked: bus == "" && len(sysfs.List(sysfs.Net+"/"+name, "lower_")) > 0})
	}
	return all, nil
}

// ethernet leaves out wireless interfaces, whose links a supplicant owns.
func ethernet(name string) bool {
	dir := sysfs.Net + "/" + name
	return sysfs.Number(dir+"/type") == unix.ARPHRD_ETHER && !sysfs.Exists(dir+"/phy80211")
}

// arrival counts the events of hardware, and of the virtual interfaces that are wanted or held.
func (h *Host) arrival(m netlink.Message) {
	if len(m.Data) < unix.SizeofIfInfomsg || m.Data[0] != unix.AF_UNSPEC {
		return
	}
	attrs, wanted := m.Data[unix.SizeofIfInfomsg:], h.wanted.Load()
	virtual := nl.Find(nl.Find(attrs, unix.IFLA_LINKINFO), unix.IFLA_INFO_KIND) != nil && nl.Find(attrs, unix.IFLA_PARENT_DEV_NAME) == nil
	had := func(d *device) bool {
		b := d.last.Load()
		return b != nil && b.index == nl.Word(m.Data, indexAt/4)
	}
	if !virtual || wanted == nil || (*wanted)(nl.CString(nl.Find(attrs, unix.IFLA_IFNAME))) || slices.ContainsFunc(h.all(), had) {
		h.links.Add(1)
	}
}

// LinkEvents changes whenever the result of Interfaces may have, but for what WantVirtual leaves out.
func (h *Host) LinkEvents() uint64 {
	h.arrivals.CatchUp()
	return h.links.Load()
}

// WantVirtual has LinkEvents ignore the virtual interfaces that are not open, unless wanted accepts their name.
func (h *Host) WantVirtual(wanted func(name string) bool) { h.wanted.Store(&wanted) }
