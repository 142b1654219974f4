package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/nic"
)

var _ nic.Device = (*NIC)(nil)

// Info implements nic.Device.
func (n *NIC) Info() nic.Info {
	return nic.Info{
		Identity: n.id, Driver: "sim", Model: "simulated NIC",
		Checks: []string{"tx-queues", "rx-drops", "command", "tx-probe", "rx-neighbours", "pci-config", "pcie-link"},
		Rungs:  []nic.Offer{{Rung: nic.RungLink}, {Rung: nic.RungRebind}, {Rung: nic.RungFunction}, {Rung: nic.RungRemove}},
	}
}

// use runs f if the NIC has an interface and the caller is still waiting.
func (n *NIC) use(ctx context.Context, f func() error) (err error) {
	n.change(func() {
		if err = ctx.Err(); err == nil && !n.sample.Present {
			err = nic.ErrAbsent
		} else if err == nil {
			err = f()
		}
	})
	return err
}

// Sample implements nic.Device.
func (n *NIC) Sample(context.Context) (s nic.Sample, _ error) {
	n.change(func() {
		if !n.sample.Present {
			s = nic.Sample{Plugs: n.sample.Plugs, Discarded: n.sample.Discarded}
			return
		}
		s, n.sample.Reports, n.sample.Bus.Errors = n.sample, nil, nil
		s.Queues, s.Accounted, s.Neighbours = []nic.Queue{{Inflight: n.inflight}}, true, 1
		if s.Up {
			s.Bus.Faults = map[Fault]nic.BusFault{BusMasterLost: nic.BusNoMaster, FallenOffBus: nic.BusUnreachable}[n.fault]
		}
	})
	return s, nil
}

// Query implements nic.Device.
func (n *NIC) Query(ctx context.Context, _ bool) (a nic.Answer, _ error) {
	var hung <-chan struct{}
	err := n.use(ctx, func() error {
		s := n.sample
		a = nic.Answer{Up: s.Up, Carrier: s.Carrier, Speed: n.speed, Counters: nic.Counters{
			RxPackets: s.RxPackets, TxPackets: s.TxPackets, RxBytes: s.RxPackets * frameSize, TxBytes: s.TxPackets * frameSize,
			RxErrors: n.damaged, RxCRC: n.damaged,
		}}
		if n.fault == CommandTimeout {
			hung = n.mended
		}
		return nil
	})
	if hung == nil {
		return a, err
	}
	select {
	case <-hung:
		return n.Query(ctx, false)
	case <-ctx.Done():
		return a, ctx.Err()
	}
}

// Evidence implements nic.Device.
func (n *NIC) Evidence(context.Context) (map[string]string, error) {
	return map[string]string{"firmware_version": "simulated"}, nil
}

// Probe implements nic.Device.
func (n *NIC) Probe(ctx context.Context, p nic.Probe) error {
	return n.use(ctx, func() error {
		switch {
		case !n.sample.Carrier, n.fault == CommandTimeout:
		case !n.transmits():
			n.sample.ProbeBacklog++
		case p&nic.ProbeNeighbours != 0 && n.receives():
			n.sample.Replies++
		}
		return nil
	})
}

// Settings implements nic.Device.
func (n *NIC) Settings(ctx context.Context, scope nic.Scope) (snap nic.Snapshot, _ error) {
	err := n.use(ctx, func() error {
		snap = nic.Snapshot{Settings: maps.Clone(n.settings), Properties: n.properties()}
		maps.DeleteFunc(snap.Settings, func(_ string, s nic.Setting) bool { return s.OnDevice && scope == nic.ScopeHost })
		return nil
	})
	return snap, err
}

// Apply implements nic.Device.
func (n *NIC) Apply(ctx context.Context, want nic.Settings) error {
	return n.use(ctx, func() error {
		var errs []error
		for _, key := range want.Missing(n.settings) {
			if p, ok := n.properties()[key]; ok {
				if _, err := p.Parse(want[key].Value); err != nil {
					errs = append(errs, fmt.Errorf("%s: %w", key, err))
					continue
				}
			}
			if !want[key].Unreplayable {
				n.set(key, want[key])
			}
		}
		return errors.Join(errs...)
	})
}

// Drop implements nic.Device.
func (n *NIC) Drop(ctx context.Context) error {
	n.change(func() { n.dropping = n.dropping || ctx.Err() == nil })
	return ctx.Err()
}

// Pass implements nic.Device.
func (n *NIC) Pass(context.Context) error { return n.Close() }

// Reset implements nic.Device. As in Linux, even the gentlest rung loses the routes.
func (n *NIC) Reset(ctx context.Context, offer nic.Offer) (err error) {
	n.change(func() {
		if err = ctx.Err(); err == nil && n.unplugged {
			err = nic.ErrAbsent
		}
		if err != nil {
			return
		}
		if ladder := nic.Ladder(); n.cure != "" && slices.Index(ladder, offer.Rung) >= slices.Index(ladder, n.cure) {
			n.setFault(None, "")
		}
		n.inflight, n.sample.ProbeBacklog = 0, 0
		n.set(nic.KeyAdmin, nic.Setting{Value: "down"})
		maps.DeleteFunc(n.settings, func(key string, _ nic.Setting) bool { return strings.HasPrefix(key, "route/") })
		if offer.Rung != nic.RungLink {
			n.sample.Present = false
		}
		n.advance()
	})
	return err
}

// Revive implements nic.Device.
func (n *NIC) Revive(ctx context.Context) (err error) {
	n.change(func() {
		switch err = ctx.Err(); {
		case err != nil:
		case n.unplugged:
			err = nic.ErrAbsent
		case !n.sample.Present:
			n.sample.Present = true
			n.powerOn()
		}
	})
	return err
}

// Close implements nic.Device. The NIC can be used again, as by a new process.
func (n *NIC) Close() error {
	n.change(func() { n.dropping = false })
	return nil
}
