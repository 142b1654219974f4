package kernel

import (
	"cmp"
	"context"
	"errors"
	"net"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/probe"
)

func (d *device) Probe(ctx context.Context, p nic.Probe) error {
	b := d.current()
	if b == nil {
		return nic.ErrAbsent
	}
	id, a := d.where()
	idle := d.followStandby(id.Name, a.Bond)
	var errs []error
	if p&nic.ProbeTransmit != 0 {
		from, err := net.ParseMAC(sourceMAC(id, a.Bond, idle))
		if err == nil {
			err = d.prober.Transmit(b.index, from)
		}
		errs = append(errs, err)
	}
	// The answers also fill the kernel's neighbour cache, whose own questions
	// drop-mode swallowed, and which would ask again only after a second.
	if p&(nic.ProbeNeighbours|nic.ProbeAnnounce) != 0 && !idle {
		errs = append(errs, d.prober.Ask(b.index))
	}
	if p&nic.ProbeAnnounce != 0 {
		errs = append(errs, d.solicitRouters(ctx))
	}
	return errors.Join(errs...)
}

// Broadcast gives the other members of the device's bond something to hear.
func (d *device) Broadcast(ctx context.Context) error {
	b := d.current()
	if b == nil {
		return nic.ErrAbsent
	}
	id, a := d.where()
	// Not from the bond's address: they have it too, and some refuse frames from their own.
	from, err := net.ParseMAC(sourceMAC(id, a.Bond, true))
	if err := cmp.Or(ctx.Err(), err); err != nil {
		return err
	}
	return d.prober.Broadcast(b.index, from)
}

// Questions is a neighbour probe whose frames the caller sends, as package driver does.
func (d *device) Questions() ([][]byte, error) {
	if id, a := d.where(); d.followStandby(id.Name, a.Bond) {
		return nil, nil
	}
	return d.prober.Questions()
}

func (d *device) solicitRouters(ctx context.Context) error {
	b, c, err := d.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	link, err := c.Link(b.index)
	if err == nil {
		probe.SolicitRouters(c, link)
	}
	return err
}

func (d *device) pickNeighbours(c *nl.Conn, link nl.Link) {
	if d.readOnly || d.dropping.Load() {
		return
	}
	_, a := d.where()
	d.followStandby(link.Name, a.Bond)
	if changes := d.events.settings.Load(); changes != d.querier.surveyed.Load() || d.prober.Due() {
		if d.prober.Survey(c, link) == nil {
			d.querier.surveyed.Store(changes)
		}
	}
}
