package kernel

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/internal/usbbus"
)

// busDevice returns the sysfs folder of the hardware behind an interface, or "".
func busDevice(name string) string {
	dir := sysfs.Resolve(sysfs.Net + "/" + name + "/device")
	if dir != "" && sysfs.LinkName(dir+"/subsystem") == "virtio" {
		return filepath.Dir(dir) // The transport, which is what can be reset.
	}
	return dir
}

func identify(link nl.Link, bus string) nic.Identity {
	id := nic.Identity{Name: link.Name, Address: filepath.Base(bus)}
	id.MAC = net.HardwareAddr(link.Attrs.Bytes(unix.IFLA_PERM_ADDRESS)).String()
	if bus == "" {
		id.Address = "virtual/" + link.Name
	}
	return id
}

// locate looks for the device's interface among the host's: the same card in
// the same place, else the same card elsewhere, else another in its place.
func (d *device) locate(ctx context.Context) error {
	c, err := nl.Dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	id, a := d.where()
	var best nl.Link
	bestScore := 0
	var names []string
	if a.Device != "" && d.dropping.Load() { // It can only be in its place, and the host may have thousands.
		names = interfacesOf(a.Device)
	}
	if len(names) == 0 {
		names = sysfs.List(sysfs.Net, "")
	}
	for _, name := range names {
		bus := busDevice(name)
		if !ethernet(name) || bus == "" && "virtual/"+name != id.Address {
			continue
		}
		// Only a card that has left its place can be in another.
		here := bus == "" || filepath.Base(bus) == id.Address
		if !here && (id.MAC == "" || a.Device == "" || sysfs.Exists(a.Device) || d.dropping.Load()) {
			continue
		}
		link, err := c.LinkNamed(name)
		if err != nil || d.host.holds(link.Index()) {
			continue
		}
		score, same := 0, identify(link, bus).MAC == id.MAC
		switch port := sysfs.Text(sysfs.Net + "/" + name + "/dev_port"); {
		case here && same && (id.MAC != "" || a.Device == "" && name == id.Name || a.Device != "" && port == a.DevPort):
			score = 3
		case !here && same:
			score = 2
		case here && a.Device != "" && port == a.DevPort:
			score = 1
		}
		if score > bestScore {
			best, bestScore = link, score
		}
	}
	if bestScore == 0 {
		return nic.ErrAbsent
	}
	if err = d.bind(best); err == nil {
		d.survey(c, true)
	}
	return err
}

// reattach finds the interface that an earlier process knew. It does without
// the RTNL lock, which this very device may be holding.
func (d *device) reattach(ctx context.Context) {
	id, a := d.where()
	mac, _ := net.ParseMAC(id.MAC)
	for _, name := range interfacesOf(a.Device) {
		if sysfs.Number(sysfs.Net+"/"+name+"/ifindex") == uint64(a.Index) {
			if d.bind(nl.Link{Message: nl.LinkMessage(a.Index, nl.Raw(unix.IFLA_PERM_ADDRESS, mac)), Name: name}) == nil {
				return
			}
		}
	}
	if !d.lockStuck(ctx, lockPatience) {
		_ = d.locate(ctx) // Else it is absent for now.
	}
}

// holds reports whether an interface belongs to one of the host's devices.
func (h *Host) holds(index uint32) bool {
	return slices.ContainsFunc(h.all(), func(d *device) bool { return d.is(index) })
}

// arms is holds, for those that are not only observed.
func (h *Host) arms(index uint32) bool {
	return slices.ContainsFunc(h.all(), func(d *device) bool { return d.is(index) && d.armed.Load() })
}

// bind makes link the device's interface.
func (d *device) bind(link nl.Link) error {
	bus := busDevice(link.Name)
	b, err := newBinding(link, bus, !d.readOnly)
	if err != nil {
		return fmt.Errorf("%w: %w", nic.ErrAbsent, err)
	}
	id, inode := identify(link, bus), sysfs.Inode(bus)
	fresh := location{Device: bus, Index: b.index, DevPort: sysfs.Text(b.dir + "/dev_port"), Bond: bondOf(link.Name)}
	if bus != "" {
		fresh.Driver, fresh.PCI, fresh.USB = sysfs.Resolve(bus+"/driver"), pcibus.Is(bus), usbbus.Of(bus)
	}
	model, portKnown := "", false
	if fresh.PCI {
		if d.dropping.Load() { // It is slow to read, and a reset leaves it as it was.
			model = d.Info().Model
		}
		if model == "" {
			model = fresh.function().Model()
		}
		fresh.Port, portKnown = pcibus.PortOf(fresh.function())
	}

	d.mu.Lock()
	if d.closed || d.bound.Load() != nil { // Close or another search was quicker.
		d.mu.Unlock()
		b.close()
		return nil
	}
	if d.dropping.Load() {
		id.MAC = d.id.MAC // A device that has just been sick may say anything.
	}
	if old := d.location; id.Key() == d.id.Key() && old.Device == bus {
		fresh.Baseline, fresh.Offers = old.Baseline, old.Offers
		if old.Index != fresh.Index { // The firmware may have enabled more than the driver does.
			fresh.Baseline.Command, fresh.Baseline.MSI = 0, false
		}
		// A reset in hand has disturbed these three.
		fresh.USB.Peer = cmp.Or(fresh.USB.Peer, old.USB.Peer)
		if fresh.Bond == "" {
			fresh.Bond = old.Bond
		}
		if !portKnown || old.Port.Power == "auto" {
			fresh.Port = old.Port
		}
	}
	d.epoch++
	if inode != d.inode && (d.epoch > 1 || d.search.missed.Load()) {
		d.plugs++
	}
	b.epoch, d.id, d.location, d.model, d.inode = d.epoch, id, fresh, model, inode
	d.bound.Store(b)
	d.last.Store(b)
	d.mu.Unlock()

	d.host.refilter()
	d.withdrawal.restart(link.Master())
	d.keeper.Forget()
	d.prober.Restart()
	return nil
}

// current returns the interface, if it is still in this namespace, and notes its name.
func (d *device) current() *binding {
	b := d.bound.Load()
	if b == nil {
		return nil
	}
	name, err := b.name()
	if err != nil {
		if d.bound.CompareAndSwap(b, nil) {
			b.close()
		}
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.id.Name = name
	return b
}

// A search looks for an absent device's interface without holding up a sample.
type search struct {
	running atomic.Bool
	missed  atomic.Bool   // the hardware was seen to be away
	links   atomic.Uint64 // the host's count of link events at the last search
	last    atomic.Int64  // the five seconds in which that was
}

func (d *device) keepLooking() {
	s := &d.search
	if _, a := d.where(); a.Device != "" && !sysfs.Exists(a.Device) {
		s.missed.Store(true)
	}
	links, now := d.host.LinkEvents(), time.Now().Unix()/5
	if (links != s.links.Load() || now != s.last.Load()) && s.running.CompareAndSwap(false, true) {
		s.links.Store(links)
		s.last.Store(now)
		go func() {
			defer s.running.Store(false)
			_ = d.locate(context.Background()) // The next sample shows the result.
		}()
	}
}
