package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/internal/daemon/doctor"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/supervisor"
)

// An examination sets the NICs up as Run would, but read-only and with no stores.
type examination struct {
	config.Config
	host    *kernel.Host
	facts   doctor.Host
	watched []pick
	devices map[string]nic.Device // by key; those of watched that could be opened
	failed  map[string]error      // by key; the others
}

// Examine reports on the named NICs, or on all that are physical or in the config.
// Each is described as if it were armed, and the others as the config has them. It
// changes nothing. warn is told of entries of the config that pick no NIC.
func Examine(ctx context.Context, c config.Config, names []string, warn func(string)) ([]doctor.Report, error) {
	e := &examination{Config: c, devices: map[string]nic.Device{}, failed: map[string]error{}}
	var err error
	if e.facts, err = doctor.ThisHost(); err != nil {
		return nil, err
	}
	e.facts.CannotArm = checkPrivileges(false)
	if e.host, err = inTime(ctx, c, func(context.Context) (*kernel.Host, error) { return kernel.NewHost() }); err != nil {
		return nil, err
	}
	defer e.close()
	present, err := inTime(ctx, c, func(ctx context.Context) ([]kernel.Interface, error) {
		awaitRTNL()
		return e.host.Interfaces(ctx)
	})
	if err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w; a hung driver may hold the kernel's network lock, so see 'journalctl -k'", err)
	}
	missing, err := inTime(ctx, c, func(context.Context) ([]kernel.Missing, error) { return kernel.ListMissing(), nil })
	if err != nil { // A probe that hangs holds its device's lock.
		warn("NICs that never came up are left out: reading the PCI bus: " + err.Error())
	}
	others, driven := e.withoutKernelInterface(ctx, missing)
	present = slices.DeleteFunc(present, func(i kernel.Interface) bool {
		return slices.ContainsFunc(c.Drives, func(d config.Drive) bool { return i.Name == d.Name || i.Address == d.Address })
	})
	picks, misses := pickAll(c, present, nil, driven)
	e.watched = slices.DeleteFunc(picks, func(p pick) bool { return p.id.Driven })
	for _, m := range misses {
		warn(fmt.Sprintf("%s: line %d: %v", c.Path, m.line, m.error))
	}
	subjects, others, err := e.subjects(names, present, others)
	if err != nil {
		return nil, err
	}
	for _, p := range e.watched {
		if dev, err := e.open(ctx, p.id, !e.PolicyFor(p.patterns).Observe); err != nil {
			e.failed[p.id.Key()] = err
		} else {
			e.devices[p.id.Key()] = dev
		}
	}
	var reports []doctor.Report
	for _, id := range subjects {
		reports = append(reports, e.examine(ctx, id))
	}
	return append(reports, others...), ctx.Err()
}

// awaitRTNL waits for that lock in sysfs, where a thread can be killed. One that
// waits in netlink cannot, and would keep the process from ever ending.
func awaitRTNL() {
	for _, file := range []string{"carrier", "threaded"} { // Which of them takes it depends on the kernel's version.
		_, _ = os.ReadFile("/sys/class/net/lo/" + file)
	}
}

// inTime is for a call that may wait for a lock which a hung driver holds.
func inTime[T any](ctx context.Context, c config.Config, call func(context.Context) (T, error)) (T, error) {
	return deadline.Call(ctx, new(deadline.Slot), c.Policy.Watchdog.Command, call)
}

func (e *examination) open(ctx context.Context, id nic.Identity, armed bool) (nic.Device, error) {
	return inTime(ctx, e.Config, func(ctx context.Context) (nic.Device, error) { return e.host.Preview(ctx, id, armed) })
}

func (e *examination) close() {
	for _, dev := range e.devices {
		_ = dev.Close() // It has nothing to write.
	}
	e.host.Close()
}

// withoutKernelInterface reports on the NICs that are driven, or that no driver has brought up.
func (e *examination) withoutKernelInterface(ctx context.Context, missing []kernel.Missing) (reports []doctor.Report, driven []pick) {
	for _, d := range e.Drives {
		id := nic.Identity{Address: d.Address, Name: d.Name, Driven: true}
		_, patterns := e.PolicyForDriven(id)
		driven = append(driven, pick{id, patterns})
		r := doctor.Report{NIC: d.Name, Address: d.Address, Mode: doctor.Driven, Verdict: doctor.Unknown,
			Concerns: []string{"the config gives it to nicwarden's own driver, whose checks and resets only 'nicwarden status' shows"}}
		if _, err := inTime(ctx, e.Config, func(context.Context) (struct{}, error) {
			return struct{}{}, driver.Check(driverOptions(e.Config, d.Address, d.Name))
		}); err != nil {
			r.Concerns = append(r.Concerns, err.Error())
		}
		reports = append(reports, r)
	}
	for _, m := range missing {
		if !slices.ContainsFunc(e.Drives, func(d config.Drive) bool { return d.Address == m.Address }) {
			reports = append(reports, doctor.Report{Address: m.Address, Driver: m.Driver, Model: m.Model, Link: "absent", Mode: doctor.Unwatched, Verdict: doctor.No,
				Concerns: []string{m.Why + "; 'journalctl -k | nicwarden explain -' may say why"}})
		}
	}
	return reports, driven
}

// subjects returns the interfaces to examine, and those of the other reports that are wanted.
func (e *examination) subjects(names []string, present []kernel.Interface, others []doctor.Report) (ids []nic.Identity, wanted []doctor.Report, err error) {
	if len(names) == 0 {
		for _, i := range present {
			if i.Physical || e.watching(i.Identity) >= 0 {
				ids = append(ids, i.Identity)
			}
		}
		return ids, others, nil
	}
	var held []pick
	var asked config.Config
	for _, name := range names {
		asked.NICs = append(asked.NICs, config.NIC{Match: []string{name}})
	}
	for _, r := range others {
		id := nic.Identity{Name: r.NIC, Address: r.Address}
		if by := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !config.Picks(name, id, true) }); len(by) > 0 {
			held, wanted = append(held, pick{id, by}), append(wanted, r)
		}
	}
	picks, misses := pickAll(asked, present, nil, held)
	for _, p := range picks {
		if !slices.ContainsFunc(held, func(h pick) bool { return h.id.Key() == p.id.Key() }) {
			ids = append(ids, p.id)
		}
	}
	return ids, wanted, unknownName(misses, nil)
}

func (e *examination) watching(id nic.Identity) int {
	return slices.IndexFunc(e.watched, func(p pick) bool { return p.id.Key() == id.Key() })
}

func (e *examination) examine(ctx context.Context, id nic.Identity) doctor.Report {
	dev, err := e.devices[id.Key()], e.failed[id.Key()]
	mode, policy := doctor.Unwatched, e.PolicyFor(nil)
	if i := e.watching(id); i >= 0 {
		mode, policy = doctor.Armed, e.PolicyFor(e.watched[i].patterns)
		if policy.Observe {
			mode = doctor.Observed
		}
	} else if dev, err = e.open(ctx, id, true); err == nil {
		// While it is open it counts as supervised, which changes what others' resets would hit.
		defer dev.Close() //nolint:errcheck // It has nothing to write.
	}
	unknown := func(err error) doctor.Report {
		return doctor.Report{NIC: id.Name, Address: id.Address, MAC: id.MAC, Mode: mode, Verdict: doctor.Unknown, Concerns: []string{"it cannot be examined: " + err.Error()}}
	}
	if err != nil {
		return unknown(err)
	}

	s := supervisor.New(supervisor.Config{Store: nopStore{}, History: nopStore{}, Logger: slog.New(slog.DiscardHandler)})
	policy.Observe = false
	s.Add(dev, policy)
	for _, p := range e.watched {
		if other := e.devices[p.id.Key()]; other != nil && other != dev {
			s.Add(other, e.PolicyFor(p.patterns))
		}
	}
	status, forecast, err := s.Forecast(ctx, id.Key())
	if err != nil {
		return unknown(err)
	}
	facts := e.facts
	if d, ok := dev.(interface{ DropModeError() error }); ok {
		facts.NoDropMode = d.DropModeError()
	}
	return doctor.Judge(facts, e.Config, mode, status, forecast)
}

// nopStore is the store and the history of a supervisor that is never run.
type nopStore struct{}

func (nopStore) Get(id nic.Identity) state.Record { return state.Record{Identity: id} }
func (nopStore) Put(state.Record)                 {}
func (nopStore) Sync(context.Context) error       { return nil }
func (nopStore) Post(ereports.Ereport)            {}
