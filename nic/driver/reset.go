package driver

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
)

// logLag is how long the kernel's lines about a restart may take to arrive.
const logLag = time.Second

// restarting reports whether a line in the kernel log could be the doing of a restart.
func (d *device) restarting() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.recovering() || d.startedAt.IsZero() || time.Since(d.startedAt) < logLag
}

// Reset implements nic.Device. Every rung ends the driver process and stops DMA.
func (d *device) Reset(ctx context.Context, offer nic.Offer) error {
	if !slices.Contains([]nic.Rung{nic.RungDriver, nic.RungRebind, nic.RungFunction, nic.RungRemove}, offer.Rung) {
		return errors.ErrUnsupported
	}
	return d.inTurn(ctx, func() error {
		stopped := d.current().stop(ctx, false)
		// A device that has fallen off its bus can still be removed.
		if err := d.stopDMA(); stopped != nil || err != nil && offer.Rung != nic.RungRemove {
			return errors.Join(stopped, err)
		}
		d.due, d.resetPHY = true, offer.Rung != nic.RungDriver
		err := d.slot.Reset(offer.Rung)
		if err == nil && offer.Rung == nic.RungRemove { // It has opened the device, so Reclaim will not.
			d.locked(d.markPresent)
		}
		return err
	})
}

// markPresent ends an absence, if there is one. The caller holds mu.
func (d *device) markPresent() {
	if d.absent {
		d.absent, d.plugs = false, d.plugs+1
	}
}

// halt stops DMA even if the driver will not die.
func (d *device) halt(ctx context.Context) error {
	return errors.Join(d.current().stop(ctx, false), d.stopDMA())
}

func (d *device) stopDMA() error {
	d.working = false
	return d.slot.SetDMA(false)
}

// Revive implements nic.Device. It starts one driver for each Reset, so that the
// supervisor alone decides how often that is tried.
func (d *device) Revive(ctx context.Context) error {
	return d.inTurn(ctx, func() error {
		if !d.due {
			return nil
		}
		d.due = false
		return d.restart(ctx)
	})
}

func (d *device) restart(ctx context.Context) error {
	err := d.attach(ctx)
	if err == nil {
		err = d.start(ctx)
	}
	if err != nil {
		_ = d.halt(context.WithoutCancel(ctx)) // The next Reset says if that fails.
	}
	return err
}

// prepare starts a spare process. Most of a restart would else go to that.
func (d *device) prepare() error {
	if d.spare != nil && d.spare.failed() == nil {
		return nil
	}
	p, err := d.spawn()
	if err == nil {
		d.spare = newSession(p, d.opts, d.hear, d.ended)
	}
	return err
}

// attach gives the device to a new driver, which resets it unless it is working.
func (d *device) attach(ctx context.Context) error {
	lent, files, err := d.slot.Lend()
	if err == nil {
		err = d.prepare()
	}
	if err != nil {
		return err
	}
	in := &instance{session: d.spare, began: time.Now(), writes: map[uint32]func(error){}}
	d.spare, lent.ResetPHY, lent.Running = nil, d.resetPHY, d.working
	d.locked(func() {
		if lent.Running {
			lent.MAC = d.card.MAC
		}
		d.totals.add(d.running)
		d.running = in
	})
	if err := in.await(ctx, in.hello); err != nil {
		return err
	}
	err = d.lend(ctx, in, lent, append(slices.Clip(files), d.port.File()))
	if r, ok := errors.AsType[*refusal](err); !ok || r.status != datalink.Busy || !lent.Running {
		return err
	}
	if err := d.stopDMA(); err != nil {
		return err
	}
	lent.Running = false
	return d.lend(ctx, in, lent, nil)
}

func (d *device) lend(ctx context.Context, in *instance, lent datalink.Device, files []int) error {
	return in.await(ctx, in.ask(datalink.Attach, datalink.Marshal(lent), files, func(m datalink.Message) error {
		if m.Status != datalink.OK {
			return nil
		}
		card, err := datalink.Unmarshal[datalink.Card](m.Body)
		if err == nil {
			d.locked(func() { d.card, in.names, in.counters = card, card.Statistics, make([]uint64, len(card.Statistics)) })
		}
		return err
	}))
}

// start lets a driver that has reset its device use it. It gets the settings
// of the last at once, since defaults would cost the link a negotiation.
func (d *device) start(ctx context.Context) error {
	if !d.working {
		if err := d.slot.SetDMA(true); err != nil {
			return fmt.Errorf("turning DMA on: %w", err)
		}
	}
	d.locked(func() {
		if d.working && !d.dropping { // A built-in driver then sends as soon as it is configured.
			d.running.ask(datalink.Pass, nil, nil, nil)
		}
	})
	d.sent = datalink.Config{}
	if err := d.configure(ctx); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if f := d.running.failed(); f != nil {
		return errors.New(f.Detail)
	}
	d.link.failedAt, d.startedAt, d.working = time.Time{}, time.Now(), true
	if !d.dropping {
		d.running.ask(datalink.Pass, nil, nil, nil)
	}
	d.read(d.running)
	signal(d.nudges)
	return nil
}

// configure tells the driver what is wanted, if it does not know.
func (d *device) configure(ctx context.Context) error {
	d.mu.Lock()
	in, want := d.running, d.want
	d.mu.Unlock()
	if reflect.DeepEqual(want, d.sent) {
		return nil
	}
	err := in.await(ctx, in.ask(datalink.Configure, datalink.Marshal(want), nil, func(m datalink.Message) error {
		if m.Status != datalink.OK {
			return nil
		}
		reply, err := datalink.Unmarshal[datalink.Configured](m.Body)
		if err == nil && reply.MAC != want.MAC {
			err = fmt.Errorf("it has the address %v, not %v", reply.MAC, want.MAC)
		}
		return err
	}))
	if _, refused := errors.AsType[*refusal](err); err == nil {
		d.sent = want
	} else if !refused { // It may yet take it.
		d.sent = datalink.Config{}
	}
	return err
}
