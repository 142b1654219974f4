package driver

import (
	"context"
	"errors"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
)

// Drop implements nic.Device. The driver leaves the TAP alone, and this process
// reads it instead.
func (d *device) Drop(ctx context.Context) error {
	if ctx.Err() == nil {
		d.setDropping(true, datalink.Hold)
	}
	return ctx.Err()
}

// Pass implements nic.Device.
func (d *device) Pass(context.Context) error {
	d.discard()
	d.setDropping(false, datalink.Pass)
	return nil
}

func (d *device) setDropping(on bool, tell datalink.Kind) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// A driver that is still starting is told once it has.
	if on != d.dropping && d.link.failedAt.IsZero() {
		d.running.ask(tell, nil, nil, nil)
	}
	d.dropping = on
	signal(d.nudges)
}

// discard empties the TAP while no driver does.
func (d *device) discard() {
	const most = 2048 // at a time, whatever floods in
	d.mu.Lock()
	defer d.mu.Unlock()
	for i := 0; i < most && d.recovering() && d.port.Discard(); i++ {
		d.discarded++
	}
}

// Probe implements nic.Device.
func (d *device) Probe(ctx context.Context, p nic.Probe) (err error) {
	if p&nic.ProbeTransmit != 0 {
		d.probeTransmit()
	}
	if p&nic.ProbeNeighbours != 0 {
		err = d.askNeighbours()
	}
	if p&nic.ProbeAnnounce != 0 {
		err = errors.Join(err, d.host.Probe(ctx, nic.ProbeAnnounce))
	}
	return err
}

// askNeighbours goes past the TAP, which may be full, or being discarded.
func (d *device) askNeighbours() error {
	questions, err := d.host.Questions()
	var batch []byte
	for _, q := range questions {
		batch = frames.Append(batch, q, 0)
	}
	if batch != nil {
		d.write(batch, func(error) {}) // Only the answers matter.
	}
	return err
}

func (d *device) probeTransmit() {
	team := d.host.Info().Team
	d.mu.Lock()
	in, from := d.running, d.want.MAC
	in.probes++
	d.mu.Unlock()
	if team != "" {
		frames.MemberSource(from[:])
	}
	d.write(frames.Append(nil, frames.Idle(from[:]), 0), func(err error) {
		d.locked(func() {
			if err == nil || errors.Is(err, frames.ErrNoLink) {
				in.probes = 0
			}
		})
	})
}
