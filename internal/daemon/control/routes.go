package control

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/base/limit"
	"github.com/nicwarden/nicwarden/internal/daemon/incidents"
	"github.com/nicwarden/nicwarden/internal/packets/raw"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A Daemon is what the socket gives access to.
type Daemon struct {
	Supervisor *supervisor.Supervisor
	History    *ereports.Log
	Manager    *fma.Manager
	// Trouble lists the daemon's own problems.
	Trouble func() []string
	// Notices lists what a person should know, and monitoring need not.
	Notices func() []string
	// Statistics returns a NIC's, by name.
	Statistics func(context.Context, supervisor.Status) map[string]uint64
	// Hub returns that of the NIC at an address, or nil if it is not driven.
	Hub func(address string) *raw.Hub
}

func (d Daemon) routes(running context.Context, mux *http.ServeMux) {
	s := d.Supervisor
	// Root does not wait for other users' searches.
	turns := map[bool]limit.Semaphore{true: limit.NewSemaphore(), false: limit.NewSemaphore()}
	handle(mux, Status, false, d.Trouble, func(_ context.Context, r Request) iter.Seq2[supervisor.Status, error] {
		return List(s.Status(r.NIC))
	})
	handle(mux, Notices, false, nil, func(context.Context, Request) iter.Seq2[string, error] { return List(d.Notices(), nil) })
	handle(mux, Get, false, nil, func(ctx context.Context, r Request) iter.Seq2[supervisor.Setting, error] {
		if r.Cached || !isRoot(ctx) { // A reader must not be able to keep the device busy.
			return List(s.Learned(r.NIC))
		}
		return List(s.Get(ctx, r.NIC))
	})
	handle(mux, Stats, false, nil, func(ctx context.Context, r Request) iter.Seq2[Statistic, error] {
		return List(d.statistics(ctx, r.NIC))
	})
	handle(mux, Ereports, false, d.History.Trouble, func(ctx context.Context, r Request) iter.Seq2[ereports.Ereport, error] {
		return limit.Each(ctx, turns[isRoot(ctx)], d.History.Read(r.Query))
	})
	handle(mux, Follow, false, nil, func(ctx context.Context, r Request) iter.Seq2[ereports.Ereport, error] {
		return func(yield func(ereports.Ereport, error) bool) {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(running, cancel)()
			d.History.Follow(ctx, r.Query)(yield)
		}
	})
	handle(mux, Summary, false, d.History.Trouble, func(ctx context.Context, r Request) iter.Seq2[ereports.Summary, error] {
		return limit.Each(ctx, turns[isRoot(ctx)], func(yield func(ereports.Summary, error) bool) { List(d.History.Summarise(r.Query))(yield) })
	})
	handle(mux, Incidents, false, d.History.Trouble, func(ctx context.Context, r Request) iter.Seq2[incidents.Incident, error] {
		return limit.Each(ctx, turns[isRoot(ctx)], incidents.List(d.History, r.Query))
	})
	handle(mux, Story, false, d.History.Trouble, func(ctx context.Context, r Request) iter.Seq2[incidents.Story, error] {
		return limit.Each(ctx, turns[isRoot(ctx)], incidents.Tell(d.History, r.Incident, r.Query))
	})
	handle(mux, Faults, false, d.Trouble, func(context.Context, Request) iter.Seq2[fma.Case, error] {
		return List(d.Manager.Cases(), nil)
	})

	mux.Handle(raw.Route, raw.Handler(d.hub))

	change := func(command string, do func(context.Context, Request) error) {
		handle(mux, command, true, nil, func(ctx context.Context, r Request) iter.Seq2[supervisor.Status, error] {
			if err := do(ctx, r); err != nil {
				return List[supervisor.Status](nil, err)
			}
			return List(s.Status(r.NIC))
		})
	}
	change(Set, func(ctx context.Context, r Request) error { return s.Set(ctx, r.NIC, r.Values) })
	change(Unset, func(ctx context.Context, r Request) error { return s.Unset(ctx, r.NIC, r.Keys) })
	change(Reset, func(ctx context.Context, r Request) error { return s.Reset(ctx, r.NIC, r.Rung) })
	change(Pause, func(ctx context.Context, r Request) error { return s.Pause(ctx, r.NIC, r.For) })
	change(Resume, func(ctx context.Context, r Request) error { return s.Resume(ctx, r.NIC) })
	for command, how := range map[string]fma.State{Repair: fma.Repaired, Acquit: fma.Acquitted} {
		handle(mux, command, true, nil, func(ctx context.Context, r Request) iter.Seq2[fma.Case, error] {
			return List(d.close(ctx, r.Case, how))
		})
	}
}

func (d Daemon) statistics(ctx context.Context, name string) (all []Statistic, err error) {
	nics, err := d.Supervisor.Status(name)
	for _, s := range nics {
		values := d.Statistics(ctx, s)
		for _, name := range slices.Sorted(maps.Keys(values)) {
			all = append(all, Statistic{s.NIC, name, values[name]})
		}
	}
	return all, err
}

func (d Daemon) hub(ctx context.Context, name string) (*raw.Hub, error) {
	if !isRoot(ctx) {
		return nil, errors.New("only root may attach; run the command with sudo")
	}
	if name == "" {
		return nil, errors.New("name a NIC to attach to")
	}
	nics, err := d.Supervisor.Status(name)
	if err != nil {
		return nil, err
	}
	if hub := d.Hub(nics[0].Address); hub != nil {
		return hub, nil
	}
	return nil, fmt.Errorf("%s has a kernel driver, so use tcpdump; only a NIC of --drive can be attached to", nics[0].NIC)
}

func (d Daemon) close(ctx context.Context, name string, how fma.State) ([]fma.Case, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	closed, err := d.Manager.Close(ctx, name, how)
	for _, c := range closed {
		if c.Class == fma.LinkCable && how == fma.Acquitted { // So the link is meant to be this slow.
			_ = d.Supervisor.Accept(ctx, nic.Identity{Address: c.Address, MAC: c.MAC}.Key())
		}
	}
	return closed, err
}
