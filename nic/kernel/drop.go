package kernel

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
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
