package kernel

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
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
	offer nic.Offer
	at    location
	ctx   context.Context
	c     *nl.Conn
	b     *binding // nil if the device has no interface
	// whole says that everything below the port may be hit.
	whole bool
	sick  nic.BusFault
	stuck func() bool // the RTNL lock is; finding out takes time
}

// rungs says how each is done. To add one, name it in nic.Ladder, offer it in
// offers, and add it here.
var rungs = map[nic.Rung]func(*reset) error{
	nic.RungMend:     (*reset).mend,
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
	r := &reset{device: d, offer: offer, ctx: ctx, c: c, b: d.current()}
	_, r.at = d.where()
	if r.b != nil {
		r.sick = d.faults(r.b)
	}
	if err := r.checkVictims(); err != nil {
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
func (r *reset) checkVictims() error {
	offer := r.offer
	if offer.Rung == nic.RungMend || offer.Rung == nic.RungLink {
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
	unforeseen := func(dir string) []string {
		return slices.DeleteFunc(assignedVFs(dir), func(vf string) bool { return slices.Contains(offer.Assigned, vf) })
	}
	id, _ := r.where()
	on := occupancy{macOf: func(string) string { return "" }, supervised: r.host.holds}
	victims, taken := on.device(r.at.Device, id.Name), unforeseen(r.at.Device)
	if offer.Rung == nic.RungDriver && !reloads(r.c, r.at) {
		victims, taken = on.ports(r.at.Device, id.Name), nil
	}
	// Its own interface may be there under another name, and not yet found.
	victims = slices.DeleteFunc(victims, func(v nic.Identity) bool { return allowed(v) || r.b == nil && v.Address == id.Address })
	switch {
	case len(victims) > 0:
		return unsafeBecause("it would also reset " + names(victims))
	case len(taken) > 0:
		return unsafeBecause("it would take " + strings.Join(taken, ", ") + " from a virtual machine")
	}
	r.whole = r.at.Port.Function != "" && !slices.ContainsFunc(siblings(r.at), func(f pcibus.Function) bool {
		return !allowed(nic.Identity{Address: f.Address()}) || len(unforeseen(string(f))) > 0 ||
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
