package driver

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/when"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
)

const (
	// followEvery is how soon a change to the interface reaches the hardware.
	followEvery = 200 * time.Millisecond
	// carrierGrace hides a restart from the host, which would else flush its
	// neighbours and give up its leases.
	carrierGrace = 2 * time.Second
	// unsupervisedWait is the least time between starts that no supervisor orders.
	unsupervisedWait = 5 * time.Second
)

// A link is the last that any driver said of the wire.
type link struct {
	datalink.State
	changes  uint64    // of Link
	edits    uint64    // of Values
	failedAt time.Time // since when no driver has been at work; else zero
}

// shown is what the interface has been told of the link.
type shown struct {
	carrier, fullDuplex bool
	speed               uint32
}

// follow keeps the interface and the driver in step. All that waits for the RTNL
// lock happens here, where no recovery waits for it.
func (d *device) follow(ctx context.Context) {
	var now shown
	for beat := time.NewTimer(0); ; {
		d.showLink(ctx, &now)
		select {
		case <-ctx.Done():
			beat.Stop()
			return
		case <-d.nudges:
			continue
		case <-beat.C:
			beat.Reset(when.UntilBeat(followEvery))
		}
		d.discard()
		d.heartbeat()
		away := errors.Is(d.readModes(ctx), nic.ErrAbsent)
		_ = d.inTurn(ctx, func() error { return d.tend(ctx, away) })
	}
}

// tend leaves any failure to the supervisor, unless the interface is away in
// another namespace, where it works on but is not supervised.
func (d *device) tend(ctx context.Context, away bool) error {
	switch {
	case d.slot.Recalled():
		d.locked(func() { d.absent = true })
		_ = d.halt(ctx) // The device may be gone already.
		d.slot.Yield()
	case d.slot.Reclaim():
		defer d.locked(d.markPresent)
		return d.restart(ctx)
	}
	var resting, absent bool
	// Starting a spare would take the processor from a recovery.
	d.locked(func() { resting, absent = d.dropping || time.Since(d.startedAt) < followEvery, d.absent })
	if in := d.current(); in.failed() != nil {
		if d.awaitsReplace() {
			return nil
		}
		if absent || !away || time.Since(in.began) < unsupervisedWait {
			return d.stopDMA() // The reset may be held back for minutes.
		}
		if err := d.halt(ctx); err != nil {
			return err
		}
		return d.restart(ctx)
	}
	if err := d.configure(ctx); err != nil || resting {
		return err
	}
	return d.prepare()
}

// readModes refuses an MTU that the chip cannot do by putting the old one back,
// since a TAP takes any.
func (d *device) readModes(ctx context.Context) error {
	// Else an older reading could overwrite a newer one.
	d.reading.Lock()
	defer d.reading.Unlock()
	m, err := d.port.Modes(ctx, d.host.Info().Name)
	if err != nil {
		return err
	}
	var refused bool
	d.locked(func() {
		refused = m.MTU > d.card.MaxMTU
		if refused {
			m.MTU = d.want.MTU
		}
		d.want.Modes = m
	})
	if refused {
		return d.host.Apply(ctx, nic.Settings{nic.KeyMTU: {Value: strconv.Itoa(m.MTU)}})
	}
	return nil
}

func (d *device) showLink(ctx context.Context, now *shown) {
	d.mu.Lock()
	l, troubled := d.link, d.recovering()
	d.mu.Unlock()
	// A bond fails over only if the carrier goes.
	carrier := l.Link && (l.failedAt.IsZero() || time.Since(l.failedAt) < carrierGrace) && (!troubled || !d.host.Info().TeamWorks)
	// Bonds and bridges weigh their ports by this.
	if carrier && (l.Speed != now.speed || l.FullDuplex != now.fullDuplex) {
		duplex := map[bool]string{true: "full", false: "half"}[l.FullDuplex]
		_ = d.host.Apply(ctx, nic.Settings{}.With(map[string]string{"speed": strconv.Itoa(int(l.Speed)), "duplex": duplex}))
		now.speed, now.fullDuplex = l.Speed, l.FullDuplex
	}
	if carrier != now.carrier && d.port.SetCarrier(carrier) == nil {
		now.carrier = carrier
	}
}
