package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/internal/nicname"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/supervisor"
	"github.com/nicwarden/nicwarden/watchdog"
)

const hotplugEvery = 5 * time.Second

// A finder turns the names on the command line into supervised devices.
type finder struct {
	host       *kernel.Host
	store      *state.Store
	supervisor *supervisor.Supervisor
	policy     supervisor.Policy
	boot       string
	log        *slog.Logger
	listing    watchdog.Lane

	mu      sync.Mutex
	devices []nic.Device // guarded by mu
}

func (f *finder) list(ctx context.Context) ([]kernel.Interface, error) {
	all, err := watchdog.Call(ctx, &f.listing, f.policy.Watchdog.Command, f.host.Interfaces)
	if err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w", err)
	}
	return all, nil
}

// precheck refuses an unknown name before anything is created. If there is
// stored state, the name may be of a NIC that a crash left without an interface.
func (f *finder) precheck(ctx context.Context, names []string, stateDir string) error {
	if _, err := os.Stat(filepath.Join(stateDir, StateFile)); err == nil || len(names) == 0 {
		return nil
	}
	present, err := f.list(ctx)
	for _, name := range names {
		if err == nil {
			_, err = resolve(name, present, nil)
		}
	}
	return err
}

func named(id nic.Identity, typed string) bool {
	return nicname.Matches(typed, id.Name, id.Address, id.MAC)
}

// resolve prefers a NIC in the middle of a recovery, since a reset may have
// given its name to another.
func resolve(name string, present []kernel.Interface, records []state.Record) (nic.Identity, error) {
	records = slices.DeleteFunc(slices.Clone(records), func(r state.Record) bool { return !named(r.Identity, name) })
	if i := slices.IndexFunc(records, func(r state.Record) bool { return r.Recovery.ENA != 0 }); i >= 0 {
		return records[i].Identity, nil
	}
	var found, physical []string
	var match kernel.Interface
	for _, iface := range present {
		if named(iface.Identity, name) {
			found, match = append(found, iface.Name), iface
		}
		if iface.Physical {
			physical = append(physical, iface.Name)
		}
	}
	switch {
	case len(found) > 1:
		return nic.Identity{}, fmt.Errorf("%s could be any of %s; use the interface name", name, strings.Join(found, ", "))
	case match.Stacked:
		return nic.Identity{}, fmt.Errorf("%s is a bond, bridge or VLAN; name the NICs under it instead", name)
	case len(found) == 1:
		return match.Identity, nil
	case len(records) == 1: // It is unplugged or unbound for now.
		return records[0].Identity, nil
	case len(physical) == 0:
		return nic.Identity{}, fmt.Errorf("there is no Ethernet NIC %q, nor any physical one; see 'ip link'", name)
	}
	return nic.Identity{}, fmt.Errorf("there is no Ethernet NIC %q; name one of %s, or give its MAC or PCI address", name, strings.Join(physical, ", "))
}

// add supervises the named NICs, or with no names every physical one that is not yet.
func (f *finder) add(ctx context.Context, names []string) error {
	records := slices.DeleteFunc(f.store.Records(), func(r state.Record) bool { return r.Boot != f.boot })
	// With the RTNL lock stuck, the records alone may be enough to free it.
	present, listErr := f.list(ctx)
	var ids []nic.Identity
	for _, name := range names {
		id, err := resolve(name, present, records)
		if err != nil && listErr != nil {
			return listErr
		} else if err != nil {
			return err
		}
		ids = append(ids, id)
	}
	for _, iface := range present {
		if iface.Physical && len(names) == 0 {
			ids = append(ids, iface.Identity)
		}
	}
	for _, id := range ids {
		if r := f.store.Get(id); r.Boot == f.boot {
			id.Anchor = r.Identity.Anchor
		} else if r.Boot == "" {
			f.inherit(id, present)
		}
		if err := f.open(ctx, id); err != nil {
			return err
		}
	}
	for _, r := range records {
		if r.Recovery.ENA != 0 && len(names) > 0 && !slices.ContainsFunc(ids, func(id nic.Identity) bool { return id.Key() == r.Identity.Key() }) {
			f.log.Warn("a recovery is unfinished; name this NIC to finish it", "nic", r.Identity.Name)
		}
	}
	return nil
}

// inherit moves the pins of a card whose bus address has changed, as it does
// when another card is added.
func (f *finder) inherit(id nic.Identity, present []kernel.Interface) {
	for _, old := range f.store.Records() {
		if id.MAC != "" && old.Identity.MAC == id.MAC && len(old.Pinned) > 0 &&
			!slices.ContainsFunc(present, func(i kernel.Interface) bool { return i.Key() == old.Identity.Key() }) {
			f.store.Put(state.Record{Identity: id, Pinned: old.Pinned})
			f.store.Put(state.Record{Identity: old.Identity})
			return
		}
	}
}

func (f *finder) open(ctx context.Context, id nic.Identity) error {
	f.mu.Lock()
	known := slices.ContainsFunc(f.devices, func(d nic.Device) bool { return d.Info().Key() == id.Key() })
	f.mu.Unlock()
	if known {
		return nil
	}
	dev, err := f.host.Open(ctx, id, f.policy.Observe)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.devices = append(f.devices, dev)
	f.supervisor.Add(dev, f.policy)
	f.log.Info("supervising", "nic", id.Name, "address", id.Address, "driver", dev.Info().Driver, "observe", f.policy.Observe)
	return nil
}

func (f *finder) followHotplug(ctx context.Context) {
	for tick := time.Tick(hotplugEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			if err := f.add(ctx, nil); err != nil {
				f.log.Debug("looking for new NICs", "error", err)
			}
		}
	}
}

func (f *finder) teamWorks(id nic.Identity) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.ContainsFunc(f.devices, func(d nic.Device) bool {
		info := d.Info()
		return info.Key() == id.Key() && info.TeamWorks
	})
}

func (f *finder) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, dev := range f.devices {
		if err := dev.Close(); err != nil {
			f.log.Warn("closing", "nic", dev.Info().Name, "error", err)
		}
	}
}
