package kernel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

const (
	// lockPatience is how long the RTNL lock may be held before a reset takes it
	// for stuck. With no bus fault to blame, it is more likely someone else's work.
	lockPatience, longLockPatience = 2 * time.Second, 10 * time.Second
)

// A reset is one run of a rung.
type reset struct {
	*device
	offer nic.Offer
	at    site
	ctx   context.Context
	c     *nl.Conn
	b     *binding // nil if the device has no interface
	// whole says that everything below the port may be hit.
	whole bool
	bus   nic.BusFault
	stuck func() bool // the RTNL lock is; finding out takes time
}

// rungs says how each is done. To add one, name it in nic.Ladder, offer it in
// offers, and add it here.
var rungs = map[nic.Rung]func(*reset) error{
	nic.RungMend:     (*reset).mend,
	nic.RungRecover:  (*reset).recoverHealth,
	nic.RungLink:     (*reset).bounceLink,
	nic.RungDriver:   (*reset).askDriver,
	nic.RungRebind:   (*reset).unbind,
	nic.RungFunction: (*reset).resetFunction,
	nic.RungBus:      (*reset).resetBus,
	nic.RungRemove:   (*reset).remove,
}

func unsafeBecause(why string) error { return fmt.Errorf("%w: %s", nic.ErrUnsafe, why) }

func (d *device) Reset(ctx context.Context, offer nic.Offer) error {
	if rungs[offer.Rung] == nil {
		return errors.ErrUnsupported
	}
	c, err := nl.Dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	r := &reset{device: d, offer: offer, ctx: ctx, c: c, b: d.current()}
	if r.b != nil {
		r.bus = d.faults(r.b)
	}
	patience := lockPatience
	if r.bus == 0 {
		patience = longLockPatience
	}
	r.stuck = sync.OnceValue(func() bool { return d.lockStuck(ctx, patience) })
	id, a := d.where()
	// Nothing here may wait for the RTNL lock, or for devlink's.
	r.at = site{location: a, name: id.Name, driver: d.facts(), lockedDown: pcibus.LockedDown(),
		reloads:    slices.ContainsFunc(a.Offers, func(o nic.Offer) bool { return o.Rung == nic.RungDriver && !o.KeepsInterface }),
		closesPort: sync.OnceValue(func() bool { return !r.stuck() && closesPort(c, a.Index) }),
		occupancy:  occupancy{macOf: func(string) string { return "" }, supervised: d.host.holds, armed: d.host.arms}}
	return r.run()
}

func (r *reset) run() error {
	if err := cmp.Or(r.checkOwner(), r.checkHang(), r.checkVictims()); err != nil {
		return err
	}
	defer r.prober.Restart()
	return rungs[r.offer.Rung](r)
}

// checkOwner refuses a device that has been given to someone else.
func (r *reset) checkOwner() error {
	if r.at.Device == "" {
		return nil
	}
	if driver := sysfs.Resolve(r.at.Device + "/driver"); driver != "" && driver != r.at.Driver {
		return unsafeBecause("the device now belongs to " + filepath.Base(driver))
	}
	if r.b == nil && inAnotherNamespace(r.at.Device) {
		return unsafeBecause("the interface is now in another namespace")
	}
	return nil
}

// checkHang refuses a dead device under a driver that nothing would free of it.
func (r *reset) checkHang() error {
	if r.at.driver.Dead.Is != drivers.Hangs || !sysfs.Exists(r.at.Device+"/driver") {
		return nil
	}
	// Without an interface, no fault has been read.
	if r.bus&dead != 0 || r.at.PCI && !r.at.function().Answers() {
		return unsafeBecause("the device is dead, and " + r.at.driver.Name + " would wait for it without end, fenced or not")
	}
	return nil
}

// reach is what the rung would do to others now, the rest of a PCI bus aside.
func (r *reset) reach() nic.Offer {
	switch rung := r.offer.Rung; {
	case rung == nic.RungRecover:
		return nic.Offer{}
	case rung == nic.RungMend, rung == nic.RungLink:
		return r.at.byLinkDown()
	case rung == nic.RungDriver && r.offer.KeepsInterface:
		return r.at.byEthtool()
	case (rung == nic.RungFunction || rung == nic.RungBus) && r.at.USB.Dir != "":
		return r.at.byUSBReset()
	}
	return r.at.byUnbinding()
}

// checkVictims looks again at who would be hit, since the offer may be old.
func (r *reset) checkVictims() error {
	allowed := func(id nic.Identity) bool {
		return slices.ContainsFunc(r.offer.Hits, func(hit nic.Identity) bool { return hit.Address == id.Address })
	}
	unforeseen := func(vfs []string) []string {
		return slices.DeleteFunc(vfs, func(vf string) bool { return slices.Contains(r.offer.Assigned, vf) })
	}
	now := r.reach()
	// Its own interface may be there under another name, and not yet found.
	victims := slices.DeleteFunc(now.Hits, func(v nic.Identity) bool { return allowed(v) || r.b == nil && v.Address == filepath.Base(r.at.Device) })
	if taken := unforeseen(now.Assigned); len(victims)+len(taken) > 0 {
		if r.b != nil { // No survey runs in drop-mode, so every other rung would be refused alike.
			offers := r.at.offers()
			r.update(func(a *location) { a.Offers = offers })
		}
		if len(victims) > 0 {
			return unsafeBecause("it would also reset " + names(victims))
		}
		return unsafeBecause("it would take " + strings.Join(taken, ", ") + " from a virtual machine")
	}
	r.whole = r.at.Port.Function != "" && !slices.ContainsFunc(siblings(r.at.location), func(f pcibus.Function) bool {
		return len(unforeseen(assignedVFs(string(f)))) > 0 ||
			slices.ContainsFunc(r.at.neighbour(string(f)), func(id nic.Identity) bool { return !allowed(id) })
	})
	return nil
}

// checkDriverCanStop refuses the rungs that need the driver to talk to its device. Some
// drivers wait for a dead one for ever, holding the RTNL lock.
func (r *reset) checkDriverCanStop(tolerated nic.BusFault) error {
	switch {
	case r.stuck():
		return unsafeBecause("the kernel's RTNL lock is stuck")
	case r.bus&^tolerated != 0:
		return unsafeBecause("the driver could wait for the device for ever")
	}
	return r.ctx.Err()
}
