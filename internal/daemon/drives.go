package daemon

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/nicwarden/nicwarden/internal/config"
	"github.com/nicwarden/nicwarden/internal/raw"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A driven is a NIC under nicwarden's own driver.
type driven struct {
	*driver.Device
	address, name string
	policy        supervisor.Policy
	hub           *raw.Hub
}

// deadlineDivisor makes a driver's deadline out of the command timeout. It
// answers from memory, where a kernel driver may have to ask its firmware.
const deadlineDivisor = 5

func (f *finder) drivenNICs() []*driven {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.driven)
}

// drive makes the driven NICs those of a config. It fails only for one from the
// command line: those of the file are no reason to leave other NICs unwatched.
func (f *finder) drive(ctx context.Context, c config.Config) (err error) {
	var kept []*driven
	for _, d := range f.drivenNICs() {
		if !slices.ContainsFunc(c.Drives, func(o config.Drive) bool { return o.Address == d.address && o.Name == d.name }) {
			f.supervisor.Remove(d.Device)
			f.giveBack(d)
			continue
		}
		if policy, _ := c.PolicyForDriven(d.Info().Identity); !reflect.DeepEqual(policy, d.policy) {
			f.supervisor.Remove(d.Device)
			d.policy = policy
			f.supervisor.Add(d.Device, policy)
		}
		kept = append(kept, d)
	}
	var refused []string
	for _, want := range c.Drives {
		if slices.ContainsFunc(kept, func(d *driven) bool { return d.address == want.Address }) {
			continue
		}
		switch d, openErr := f.openDriven(ctx, c, want); {
		case openErr == nil:
			kept = append(kept, d)
		case want.Typed:
			err = errors.Join(err, openErr)
		default:
			refused = append(refused, fmt.Sprintf("%v; then reload", openErr))
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.driven, f.undriven = kept, refused
	return err
}

func (f *finder) openDriven(ctx context.Context, c config.Config, want config.Drive) (*driven, error) {
	// Else its supervision would take the change of driver for a fault. The
	// next plan takes it up again if it is refused.
	for _, h := range f.holdings() {
		if h.dev.Info().Address == want.Address {
			f.drop(h)
		}
	}
	policy, _ := c.PolicyForDriven(nic.Identity{Address: want.Address, Name: want.Name})
	dev, err := driver.Open(ctx, f.host, driver.Options{Address: want.Address, Name: want.Name, Program: c.DriverProgram,
		Deadline: policy.Watchdog.Command / deadlineDivisor})
	if err != nil {
		return nil, err
	}
	info := dev.Info()
	if f.store.Get(info.Identity).Identity.Anchor != nil {
		f.unlearn(info.Identity)
	}
	d := &driven{Device: dev, address: want.Address, name: want.Name, hub: raw.NewHub(dev, outcomeOf)}
	d.policy, _ = c.PolicyForDriven(info.Identity)
	f.supervisor.Add(dev, d.policy)
	f.log.Info("driving", "nic", info.Name, "address", info.Address, "driver", info.Driver)
	return d, nil
}

// unlearn is for a card that changes drivers, and so interfaces. It keeps its pins.
func (f *finder) unlearn(id nic.Identity) {
	r := f.store.Get(id)
	f.store.Put(state.Record{Identity: nic.Identity{Address: id.Address, MAC: id.MAC, Name: id.Name}, Pinned: r.Pinned, Told: r.Told, Boot: f.boot})
}

func (f *finder) giveBack(d *driven) {
	id := d.Info().Identity
	d.hub.Close()
	if err := d.Close(); err != nil {
		f.log.Warn("giving the device back to its kernel driver", "nic", id.Name, "error", err)
	}
	f.unlearn(id)
}

func (d *daemon) drivenAt(address string) *driven {
	for _, n := range d.finder.drivenNICs() {
		if n.address == address {
			return n
		}
	}
	return nil
}

func (d *daemon) hub(address string) *raw.Hub {
	if n := d.drivenAt(address); n != nil {
		return n.hub
	}
	return nil
}

func outcomeOf(err error) raw.Outcome {
	switch {
	case errors.Is(err, driver.ErrTooLarge):
		return raw.TooLarge
	case errors.Is(err, driver.ErrDropped):
		return raw.Dropped
	}
	return raw.Failed
}
