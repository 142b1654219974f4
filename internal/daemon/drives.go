package daemon

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/internal/packets/raw"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A driven is a NIC under nicwarden's own driver.
type driven struct {
	driver.Device
	options driver.Options
	policy  supervisor.Policy
	hub     *raw.Hub
}

// deadlineDivisor makes a driver's deadline out of the command timeout. It
// answers from memory, where a kernel driver may have to ask its firmware.
const deadlineDivisor = 5

const firstDriveWait, longestDriveWait = 5 * time.Second, 10 * time.Minute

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
		if !slices.ContainsFunc(c.Drives, func(o config.Drive) bool { return o.Address == d.options.Address && o.Name == d.options.Name }) {
			f.supervisor.Remove(d.Device)
			f.letGo(d, false)
			continue
		}
		if driverOptions(c, d.options.Address, d.options.Name) != d.options {
			f.log.Warn("its driver keeps its program and deadlines until the daemon restarts", "nic", d.options.Name)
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
		if slices.ContainsFunc(kept, func(d *driven) bool { return d.options.Address == want.Address }) {
			continue
		}
		switch d, openErr := f.openDriven(ctx, c, want); {
		case openErr == nil:
			kept = append(kept, d)
		case want.Typed:
			err = errors.Join(err, openErr)
		default:
			refused = append(refused, openErr.Error())
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.driven, f.undriven, f.droveAt = kept, refused, time.Now()
	return err
}

func driverOptions(c config.Config, address, name string) driver.Options {
	policy, _ := c.PolicyForDriven(nic.Identity{Address: address, Name: name})
	return driver.Options{Address: address, Name: name, Program: c.DriverProgram, Deadline: policy.Watchdog.Command / deadlineDivisor}
}

func (f *finder) openDriven(ctx context.Context, c config.Config, want config.Drive) (*driven, error) {
	o := driverOptions(c, want.Address, want.Name)
	if err := driver.Check(o); err != nil {
		return nil, err
	}
	// Else its supervision would take the change of driver for a fault.
	for _, h := range f.holdings() {
		if h.dev.Info().Address == want.Address {
			f.drop(h)
		}
	}
	dev, err := driver.Open(ctx, f.host, o)
	if err != nil {
		return nil, err
	}
	info := dev.Info()
	f.takeOver(info.Identity)
	d := &driven{Device: dev, options: o, hub: raw.NewHub(dev.(raw.NIC))}
	d.policy, _ = c.PolicyForDriven(info.Identity)
	f.supervisor.Add(dev, d.policy)
	f.log.Info("driving", "nic", info.Name, "address", info.Address, "driver", info.Driver)
	return d, nil
}

// takeOver ends what a card's other driver left open: its loss of service is now
// this one's to end, and its interface is gone.
func (f *finder) takeOver(id nic.Identity) {
	other := f.store.Get(nic.Identity{Address: id.Address, MAC: id.MAC, Driven: !id.Driven})
	if other.Boot == "" {
		return
	}
	if r := f.store.Get(id); other.Told != (state.Told{}) {
		r.Identity, r.Told = id, other.Told
		f.store.Put(r)
	}
	f.store.Put(state.Record{Identity: other.Identity, Pinned: other.Pinned})
}

// letGo gives a device back to its kernel driver, unless keep is set.
func (f *finder) letGo(d *driven, keep bool) {
	d.hub.Close()
	end := d.Close
	if keep {
		end = d.Leave
	}
	if err := end(); err != nil {
		f.log.Warn("letting go of the device", "nic", d.options.Name, "error", err)
	}
}

// driveAgain tries, ever less often, those of the file that could not be driven.
// Nobody may be able to log in and reload.
func (f *finder) driveAgain(ctx context.Context, c config.Config) {
	if len(f.drivenNICs()) == len(c.Drives) {
		f.driveTries = 0
	} else if time.Since(f.droveAt) >= min(firstDriveWait<<min(f.driveTries, 16), longestDriveWait) {
		f.driveTries++
		_ = f.drive(ctx, c) // Those of the command line are driven already.
		f.again = true
	}
}

func (d *daemon) drivenAt(address string) *driven {
	for _, n := range d.finder.drivenNICs() {
		if n.options.Address == address {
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
