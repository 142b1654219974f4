package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A finder keeps the supervised devices in step with the config and the host.
// Only one goroutine may change them.
type finder struct {
	host       *kernel.Host
	store      *state.Store
	supervisor *supervisor.Supervisor
	boot       string
	log        *slog.Logger
	listing    deadline.Slot
	seen       uint64    // the host's count of link events at the last search
	again      bool      // that search left something undone
	restUntil  time.Time // keeps a storm of those from costing much
	awaited    []string  // names on the command line of NICs that had not come up at the start

	mu      sync.Mutex
	held    []*supervised // guarded by mu
	missing []string      // guarded by mu
	// found is from the last search, with no missing NICs, and nil if that failed.
	found *scan // guarded by mu

	driven     []*driven // guarded by mu
	undriven   []string  // guarded by mu; why
	droveAt    time.Time
	driveTries int
}

// supervised is a device, with the patterns that picked it.
type supervised struct {
	dev      nic.Device
	patterns []string
	policy   supervisor.Policy
}

// A plan is what a config asks for on this host.
type plan struct {
	config.Config
	picks   []pick
	driven  []string // the keys of those that the finder does not open
	misses  []miss
	present []kernel.Interface
	listErr error
}

func (f *finder) list(ctx context.Context, c config.Config) ([]kernel.Interface, error) {
	all, err := deadline.Call(ctx, &f.listing, c.Policy.Watchdog.Command, f.host.Interfaces)
	if err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w", err)
	}
	return all, nil
}

// precheck refuses an unknown name before anything is created. If there is
// stored state, the name may be of a NIC that a crash left without an interface.
func (f *finder) precheck(ctx context.Context, c config.Config, stateDir string) error {
	if _, err := os.Stat(filepath.Join(stateDir, StateFile)); err == nil || len(c.NICs) == 0 {
		return nil
	}
	present, err := f.list(ctx, c)
	var driven []pick
	for _, d := range c.Drives {
		id := nic.Identity{Address: d.Address, Name: d.Name}
		_, patterns := c.PolicyForDriven(id)
		driven = append(driven, pick{id, patterns})
	}
	_, misses := pickAll(c, present, nil, driven)
	return unknownName(misses, err, awaited(misses, nil, kernel.ListMissing)...)
}

func (f *finder) holdings() []*supervised {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.held)
}

func (f *finder) records() []state.Record {
	return slices.DeleteFunc(f.store.Records(), func(r state.Record) bool { return r.Boot != f.boot || r.Identity.Driven })
}

func (f *finder) plan(ctx context.Context, c config.Config) plan {
	p, began := plan{Config: c}, time.Now()
	f.seen = f.host.LinkEvents()
	// With the RTNL lock stuck, the records alone may be enough to free it.
	p.present, p.listErr = f.list(ctx, c)
	f.again = p.listErr != nil
	here := map[string]bool{}
	for _, iface := range p.present {
		here[iface.Key()] = true
	}
	var held []pick
	for _, h := range f.holdings() {
		id, patterns := h.dev.Info().Identity, h.patterns
		// Containers' interfaces come and go for good.
		if virtual(id) && !here[id.Key()] && p.listErr == nil && !slices.ContainsFunc(p.present, func(i kernel.Interface) bool { return i.Name == id.Name }) {
			patterns = slices.DeleteFunc(slices.Clone(patterns), config.IsGlob)
		}
		held = append(held, pick{id, patterns})
	}
	for _, d := range f.drivenNICs() {
		id := d.Info().Identity
		_, patterns := c.PolicyForDriven(id)
		held, p.driven = append(held, pick{id, patterns}), append(p.driven, id.Key())
		p.present = slices.DeleteFunc(p.present, func(i kernel.Interface) bool { return i.Name == id.Name || i.Address == id.Address })
	}
	p.picks, p.misses = pickAll(c, p.present, f.records(), held)
	f.restUntil = time.Now().Add(min(50*time.Since(began), time.Minute))
	return p
}

// start supervises the first NICs.
func (f *finder) start(ctx context.Context, c config.Config) error {
	if err := f.drive(ctx, c); err != nil {
		return err
	}
	p := f.plan(ctx, c)
	f.awaited = awaited(p.misses, f.store.Records(), kernel.ListMissing)
	if err := unknownName(p.misses, p.listErr, f.awaited...); err != nil {
		return err
	}
	for _, r := range f.records() {
		if r.Recovery.ENA != 0 && len(c.NICs) > 0 && !slices.ContainsFunc(p.picks, func(p pick) bool { return p.id.Key() == r.Identity.Key() }) {
			f.log.Warn("a recovery is unfinished; name this NIC to finish it", "nic", r.Identity.Name)
		}
	}
	f.follow(ctx, p, true)
	return nil
}

// checkPins says what is wrong with a plan's pins, for the NICs that are known.
func (f *finder) checkPins(p plan) (err error) {
	for _, pick := range p.picks {
		if bad := f.supervisor.CheckPins(pick.id.Key(), p.PolicyFor(pick.patterns).Pins); bad != nil && !errors.Is(bad, supervisor.ErrUnknownNIC) {
			err = errors.Join(err, fmt.Errorf("%s: the pins of %s: %w", p.Path, pick.id.Name, bad))
		}
	}
	return err
}

// rescan takes up NICs that have appeared.
func (f *finder) rescan(ctx context.Context, c config.Config) {
	f.driveAgain(ctx, c)
	if (f.again || f.host.LinkEvents() != f.seen) && time.Now().After(f.restUntil) {
		f.follow(ctx, f.plan(ctx, c), false)
	}
}

// follow carries out a plan. With renew set, a NIC whose policy has changed
// starts afresh, as it would in a new process.
func (f *finder) follow(ctx context.Context, p plan, renew bool) {
	c := p.Config
	f.host.WantVirtual(func(name string) bool { return picksVirtual(c, name) })
	wanted := map[string]pick{}
	for _, pick := range p.picks {
		if !slices.Contains(p.driven, pick.id.Key()) {
			wanted[pick.id.Key()] = pick
		}
	}
	for _, h := range f.holdings() {
		id := h.dev.Info().Identity
		pick, ok := wanted[id.Key()]
		switch {
		case ok && !renew:
		case ok && reflect.DeepEqual(h.policy, p.PolicyFor(pick.patterns)):
			h.patterns = pick.patterns
		case renew || virtual(id):
			f.drop(h)
			continue
		}
		delete(wanted, id.Key())
	}
	var missing []string
	for _, m := range p.misses {
		switch {
		case p.listErr != nil:
		case m.line > 0:
			missing = append(missing, fmt.Sprintf("%s: line %d: %v", p.Path, m.line, m.error))
		case slices.Contains(f.awaited, m.name):
			missing = append(missing, m.name+" has not come up; it will be supervised when it does")
		}
	}
	for _, pick := range p.picks {
		if _, ok := wanted[pick.id.Key()]; !ok {
			continue
		}
		// One that has just left, or is held under another name, is no trouble.
		if err := f.open(ctx, pick, p); err != nil && !errors.Is(err, nic.ErrAbsent) {
			missing = append(missing, fmt.Sprintf("cannot supervise %v", err))
			f.again = true
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.missing, f.found = missing, nil
	if p.listErr == nil {
		f.found = &scan{present: p.present}
		for _, pick := range p.picks {
			f.found.held = append(f.found.held, pick.id.Address)
		}
		for _, d := range p.Drives {
			f.found.held = append(f.found.held, d.Address)
		}
	}
}

func (f *finder) trouble() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Concat(f.undriven, f.missing)
}

// inherit moves the pins of a card whose bus address has changed, as it does
// when another card is added.
func (f *finder) inherit(id nic.Identity, present []kernel.Interface) {
	for _, old := range f.store.Records() {
		if id.MAC != "" && old.Identity.MAC == id.MAC && len(old.Pinned) > 0 && !old.Identity.Driven &&
			!slices.ContainsFunc(present, func(i kernel.Interface) bool { return i.Key() == old.Identity.Key() }) {
			f.store.Put(state.Record{Identity: id, Pinned: old.Pinned})
			f.store.Put(state.Record{Identity: old.Identity})
			return
		}
	}
}

func (f *finder) open(ctx context.Context, pick pick, p plan) error {
	id, policy := pick.id, p.PolicyFor(pick.patterns)
	if r := f.store.Get(id); r.Boot == f.boot {
		id.Anchor = r.Identity.Anchor
	} else if r.Boot == "" {
		f.inherit(id, p.present)
	}
	dev, err := f.host.Open(ctx, id, policy.Observe)
	if err != nil {
		return err
	}
	f.takeOver(id)
	f.supervisor.Add(dev, policy)
	f.log.Info("supervising", "nic", id.Name, "address", id.Address, "driver", dev.Info().Driver, "observe", policy.Observe)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.held = append(f.held, &supervised{dev, pick.patterns, policy})
	return nil
}

func (f *finder) drop(h *supervised) {
	f.supervisor.Remove(h.dev)
	f.log.Info("no longer supervising", "nic", h.dev.Info().Name)
	f.release(h)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.held = slices.DeleteFunc(f.held, func(o *supervised) bool { return o == h })
}

func (f *finder) release(h *supervised) {
	if err := h.dev.Close(); err != nil {
		f.log.Warn("closing", "nic", h.dev.Info().Name, "error", err)
	}
}

func (f *finder) teamWorks(id nic.Identity) bool {
	works := func(info nic.Info) bool { return info.Key() == id.Key() && info.TeamWorks }
	return slices.ContainsFunc(f.holdings(), func(h *supervised) bool { return works(h.dev.Info()) }) ||
		slices.ContainsFunc(f.drivenNICs(), func(d *driven) bool { return works(d.Info()) })
}

// close gives back the driven NICs, but for those that keep picks.
func (f *finder) close(keep func(*driven) bool) {
	for _, h := range f.holdings() {
		f.release(h)
	}
	for _, d := range f.drivenNICs() {
		f.letGo(d, keep(d))
	}
}
