package kernel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// Detour leads a bond's traffic through another member, if this one is a dead virtio device
// that the bond uses. To move the bond, or to set the link down, would send that a command.
func (d *device) Detour(ctx context.Context, spare string) error {
	b := d.current()
	id, a := d.where()
	if b == nil || b.virtio == "" || d.gate == nil || standby(id.Name, a.Bond) || takesCommands(d.faults(b)) {
		return nil
	}
	address, dir := sysfs.Text(sysfs.Net+"/"+a.Bond+"/address"), sysfs.Net+"/"+spare
	if sysfs.Text(dir+"/address") != address { // With fail_over_mac, it would not receive the bond's frames.
		return nil
	}
	mac, err := net.ParseMAC(address)
	if err == nil {
		err = d.gate.Shut(ctx, b.index)
	}
	if err != nil {
		return err
	}
	via := uint32(sysfs.Number(dir + "/ifindex"))
	_ = d.prober.Broadcast(via, mac) // The host's next frame tells the switch as much.
	return d.gate.Detour(ctx, via)
}

// leaveBond makes a bond fail over now. Left alone it would not, since a hung
// member keeps its carrier.
func (d *device) leaveBond(c *nl.Conn, b *binding) error {
	id, _ := d.where()
	bond := bondOf(id.Name)
	// Leaving changes the receive filter, which can hang the host on a device
	// that does not answer. The reset that such a device gets removes it at once.
	if bond == "" || len(workingMembers(bond, id.Name)) == 0 || !takesCommands(d.faults(b)) {
		return nil
	}
	if err := c.SetLink(b.index, nl.U32(unix.IFLA_MASTER, 0)); err != nil {
		return fmt.Errorf("leaving %s: %w", bond, err)
	}
	return nil
}

// Movable reports whether the device is in an active-backup bond.
func (d *device) Movable() bool {
	_, a := d.where()
	return a.Bond != "" && strings.HasPrefix(sysfs.Text(sysfs.Net+"/"+a.Bond+"/bonding/mode"), "active-backup")
}

// Leavable reports whether its bond uses the device, and can be moved off it while it has these faults.
// That changes its receive filter, for which virtio_net waits without end, and under one policy its address.
func (d *device) Leavable(faults nic.BusFault) bool {
	b := d.bound.Load()
	id, a := d.where()
	if b == nil || a.Bond == "" || standby(id.Name, a.Bond) {
		return false
	}
	return takesCommands(faults) || b.virtio == "" && !strings.HasPrefix(sysfs.Text(sysfs.Net+"/"+a.Bond+"/bonding/fail_over_mac"), "follow")
}

// Activate makes the device the active member of that bond.
func (d *device) Activate(ctx context.Context) error {
	b, c, err := d.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	if d.faults(b) != 0 { // Its last sample may be seconds old.
		return errors.New("that member has a bus fault")
	}
	id, a := d.where()
	defer d.host.followStandby(a.Bond)
	bond, err := c.LinkNamed(bondOf(id.Name))
	if err != nil {
		return err
	}
	return c.SetLink(bond.Index(), nl.Nest(unix.IFLA_LINKINFO, nl.Text(unix.IFLA_INFO_KIND, "bond"),
		nl.Nest(unix.IFLA_INFO_DATA, nl.U32(unix.IFLA_BOND_ACTIVE_SLAVE, b.index))))
}

func bondOf(name string) string {
	if dir := sysfs.Net + "/" + name; sysfs.Exists(dir + "/bonding_slave") {
		return sysfs.LinkName(dir + "/master")
	}
	return ""
}

// workingMembers returns the other members of a bond that it holds to be up.
func workingMembers(bond, except string) []string {
	var working []string
	for _, name := range sysfs.List(sysfs.Net+"/"+bond, "lower_") {
		if name != except && sysfs.Text(sysfs.Net+"/"+name+"/bonding_slave/mii_status") == "up" {
			working = append(working, name)
		}
	}
	return working
}
