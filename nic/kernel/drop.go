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

func (d *device) Drop(ctx context.Context) error {
	again := d.dropping.Swap(true)
	if id, _ := d.where(); !again {
		d.unpinned.Store(false)
		_ = d.keeper.Programs.Pin(id.Key()) // Else they last only as long as this process.
	}
	b, c, err := d.dial(ctx)
	if errors.Is(err, nic.ErrAbsent) {
		return nil // Nothing can be sent.
	} else if err != nil {
		return err
	}
	defer c.Close()
	err = d.leaveBond(c, b)
	if d.gate == nil {
		return errors.Join(err, d.gateErr)
	}
	// A new interface would lose the program as it gets its index. Apply attaches it, before the link is up.
	if flags, _ := b.flags.Number(); again && flags&unix.IFF_UP == 0 {
		return err
	}
	return errors.Join(err, d.gate.Shut(ctx, b.index))
}

// keepShut extends drop-mode, if it is on, to an interface that may be about to come up.
func (d *device) keepShut(ctx context.Context, b *binding) {
	if d.gate != nil && d.dropping.Load() {
		_ = d.gate.Shut(ctx, b.index) // Drop has said why, if it cannot be.
	}
}

// Admit stops dropping frames until the next Drop. In all else drop-mode lasts until Pass.
func (d *device) Admit(context.Context) error {
	if d.gate == nil {
		return nil
	}
	return d.gate.Admit()
}

func (d *device) Pass(context.Context) error {
	d.touched.Store(true)
	d.dropping.Store(false)
	d.withdrawal.cured()
	if d.gate == nil {
		return nil
	}
	return d.gate.Open()
}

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
