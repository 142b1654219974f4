package kernel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/failpoint"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

const (
	// lockPatience is how long the RTNL lock may be held before a reset takes it
	// for stuck. With no bus fault to blame, it is more likely someone else's work.
	lockPatience, longLockPatience = 2 * time.Second, 10 * time.Second
	// revivePatience is how long a device may take to show an interface again.
	revivePatience = 10 * time.Second
)

// A reset is one run of a rung.
type reset struct {
	*device
	at  location
	ctx context.Context
	c   *nl.Conn
	b   *binding // nil if the device has no interface
	// whole says that everything below the port may be hit.
	whole bool
	sick  nic.BusFault
	stuck func() bool // the RTNL lock is; finding out takes time
}

// rungs says how each is done. To add one, name it in nic.Ladder, offer it in
// offers, and add it here.
var rungs = map[nic.Rung]func(*reset) error{
	nic.RungLink:     (*reset).bounceLink,
	nic.RungDriver:   (*reset).askDriver,
	nic.RungRebind:   (*reset).unbind,
	nic.RungFunction: (*reset).resetFunction,
	nic.RungBus:      (*reset).resetBus,
	nic.RungRemove:   (*reset).remove,
}

func unsafeBecause(why string) error { return fmt.Errorf("%w: %s", nic.ErrUnsafe, why) }

func (d *device) Reset(ctx context.Context, offer nic.Offer) error {
	run, ok := rungs[offer.Rung]
	if !ok {
		return errors.ErrUnsupported
	}
	c, err := nl.Dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	r := &reset{device: d, ctx: ctx, c: c, b: d.current()}
	_, r.at = d.where()
	if r.b != nil {
		r.sick = d.faults(r.b)
	}
	if err := r.checkVictims(offer); err != nil {
		return err
	}
	patience := lockPatience
	if r.sick == 0 {
		patience = longLockPatience
	}
	r.stuck = sync.OnceValue(func() bool { return d.lockStuck(ctx, patience) })
	defer d.prober.Restart()
	return run(r)
}

// checkVictims looks again at who would be hit, since the offer may be old.
func (r *reset) checkVictims(offer nic.Offer) error {
	if offer.Rung == nic.RungLink {
		return nil
	}
	if driver := sysfs.Resolve(r.at.Device + "/driver"); driver != "" && driver != r.at.Driver {
		return unsafeBecause("the device now belongs to " + filepath.Base(driver))
	}
	if r.b == nil && inAnotherNamespace(r.at.Device) {
		return unsafeBecause("the interface is now in another namespace")
	}
	allowed := func(id nic.Identity) bool {
		return slices.ContainsFunc(offer.Hits, func(hit nic.Identity) bool { return hit.Address == id.Address })
	}
	id, _ := r.where()
	on := occupancy{macOf: func(string) string { return "" }}
	victims := on.device(r.at.Device, id.Name)
	if offer.Rung == nic.RungDriver && !reloads(r.c, r.at) {
		victims = on.ports(r.at.Device, id.Name)
	}
	// Its own interface may be there under another name, and not yet found.
	victims = slices.DeleteFunc(victims, func(v nic.Identity) bool { return allowed(v) || r.b == nil && v.Address == id.Address })
	if len(victims) > 0 {
		return unsafeBecause("it would also reset " + names(victims))
	}
	r.whole = r.at.Port.Function != "" && !slices.ContainsFunc(siblings(r.at), func(f pcibus.Function) bool {
		return !allowed(nic.Identity{Address: f.Address()}) ||
			slices.ContainsFunc(on.device(string(f), ""), func(id nic.Identity) bool { return !allowed(id) })
	})
	return nil
}

// lockStuck reports whether the RTNL lock has been unavailable for that long.
func (d *device) lockStuck(ctx context.Context, patience time.Duration) bool {
	wait := d.lockWait.Load()
	if wait == nil {
		wait = &lockWait{began: time.Now(), done: make(chan struct{})}
		d.lockWait.Store(wait)
		go func() {
			defer close(wait.done)
			defer d.lockWait.Store(nil)
			if c, err := nl.Dial(context.WithoutCancel(ctx)); err == nil {
				const loopback = 1
				_, _ = c.Link(loopback)
				c.Close()
			}
		}()
	}
	select {
	case <-wait.done:
		return false
	case <-ctx.Done():
	case <-time.After(patience - time.Since(wait.began)):
	}
	return true
}

type lockWait struct {
	began time.Time
	done  chan struct{}
}

// inOrder refuses the rungs that need the driver to talk to its device. Some
// drivers wait for a dead one for ever, holding the RTNL lock.
func (r *reset) inOrder(tolerated nic.BusFault) error {
	switch {
	case r.stuck():
		return unsafeBecause("the kernel's RTNL lock is stuck")
	case r.sick&^tolerated != 0:
		return unsafeBecause("the driver could wait for the device for ever")
	}
	return r.ctx.Err()
}

func (r *reset) bounceLink() error {
	if r.b == nil {
		return nic.ErrAbsent
	}
	if err := r.inOrder(nic.BusNoInterrupt); err != nil {
		return err
	}
	// The replay brings it up, once the rest is in place.
	return r.c.SetFlag(r.b.index, unix.IFF_UP, false)
}

func (r *reset) askDriver() error {
	if r.b == nil {
		return nic.ErrAbsent
	}
	if err := r.inOrder(nic.BusNoInterrupt); err != nil {
		return err
	}
	if reloads(r.c, r.at) {
		_, err := r.c.Generic("devlink", unix.DEVLINK_CMD_RELOAD, netlink.Acknowledge, devlinkHandle(r.at))
		return err
	}
	id, _ := r.where()
	err := ethtool.Reset(id.Name)
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		r.refused.Store(true)
		return fmt.Errorf("the driver has no reset of its own: %w", errors.ErrUnsupported)
	}
	return err
}

// wake gives a device back its bus, so that the driver can stop it in order.
func (r *reset) wake() error {
	if !r.at.PCI || r.sick&(nic.BusNoMaster|nic.BusNoDecode) == 0 || r.sick&dead != 0 {
		return nil
	}
	err := r.at.function().Enable(r.at.Baseline)
	if status, ok := r.b.virtioStatus(); ok && (status == 0 || status == 0xff) {
		r.sick |= nic.BusStopped
	}
	return err
}

// unbind leaves the binding to Revive.
func (r *reset) unbind() error {
	if err := r.wake(); err != nil {
		return err
	}
	// Off a PCI bus there is no harsher rung to fall back on.
	if r.at.PCI || r.stuck() {
		if err := r.inOrder(^dead); err != nil {
			return err
		}
	}
	if !sysfs.Exists(r.at.Device + "/driver") {
		return nil
	}
	defer failpoint.At("unbound")
	return sysfs.Write(r.at.Driver+"/unbind", filepath.Base(r.at.Device))
}

func (r *reset) resetFunction() error {
	if err := r.unbind(); err != nil {
		return err
	}
	if err := r.ctx.Err(); err != nil {
		return err
	}
	return r.at.function().Reset()
}

func (r *reset) resetBus() error {
	if !r.whole {
		return unsafeBecause("the bus holds another device")
	}
	if err := r.remove(); err != nil {
		return err
	}
	if err := r.ctx.Err(); err != nil {
		return err
	}
	return r.at.Port.ResetBus()
}

// remove leaves the rescan to Revive.
func (r *reset) remove() error {
	if err := r.wake(); err != nil {
		return err
	}
	functions := []pcibus.Function{r.at.function()}
	if r.whole {
		functions = append(functions, siblings(r.at)...)
	}
	// One that reads all ones is as good as fenced.
	hopeless := (r.sick&dead != 0 || r.stuck()) && r.at.function().Answers()
	switch {
	case hopeless && r.whole:
	case hopeless && r.stuck():
		return unsafeBecause("the kernel's RTNL lock is stuck, and the device cannot be fenced")
	case hopeless && r.b != nil && r.b.virtio != "" && commandsOnExit(r.c, r.b):
		return unsafeBecause("the driver would wait for the device for ever, and the device cannot be fenced")
	}
	if err := cmp.Or(r.ctx.Err(), r.at.Port.Hold()); err != nil {
		return err
	}
	if hopeless && r.whole {
		return r.removeFenced(functions)
	}
	return r.removeAll(functions)
}

// commandsOnExit reports whether unregistering would send the device a command.
// It does for an XDP program and for each VLAN filter, and with 8021q loaded
// there is one for VLAN 0.
func commandsOnExit(c *nl.Conn, b *binding) bool {
	link, err := c.Link(b.index)
	return err != nil || link.Master() != 0 || link.HasXDP() || sysfs.Exists("/proc/self/net/vlan")
}

func (r *reset) removeFenced(functions []pcibus.Function) error {
	for _, f := range functions {
		if err := f.Quiesce(); err != nil {
			return err
		}
	}
	// If the removal hangs all the same, the fence must not stay up.
	defer context.AfterFunc(r.ctx, func() { _ = r.at.Port.Lift() })()
	err := r.at.Port.Fence()
	failpoint.At("fenced")
	if err == nil {
		err = r.removeAll(functions)
	}
	return errors.Join(err, r.at.Port.Lift())
}

func (r *reset) removeAll(functions []pcibus.Function) error {
	defer failpoint.At("removed")
	for _, f := range functions {
		if err := r.ctx.Err(); err != nil {
			return err
		}
		if err := f.Remove(); err != nil {
			return err
		}
	}
	return nil
}
