// Package kernel is the back end for NICs under Linux's own drivers. What it
// cannot find out through netlink, ethtool and sysfs, it takes from the table of drivers.
package kernel

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/bpftimer"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/fib"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/settings"
)

// A Host is the network namespace that this process runs in. It follows the
// kernel's events for all its devices, and is safe for concurrent use.
type Host struct {
	shared    settings.Host
	routes    *fib.Table
	events    *nl.Listener // of the devices' settings
	arrivals  *nl.Listener // of all interfaces, which wake nobody
	generic   []*nl.Listener
	filtering sync.Mutex    // held while the filter of events is replaced
	filtered  []uint32      // guarded by filtering; the interfaces that it lets through
	links     atomic.Uint64 // of the interfaces that LinkEvents is for
	wanted    atomic.Pointer[func(name string) bool]
	alarms    bpftimer.Alarms

	mu      sync.Mutex
	devices []*device // guarded by mu
}

// NewHost starts to follow the kernel's events.
func NewHost() (*Host, error) {
	h := new(Host)
	h.shared.Supervised = h.holds
	var errs [3]error
	h.routes, errs[0] = fib.Follow()
	h.events, errs[1] = nl.Listen(nl.Subscription{Protocol: unix.NETLINK_ROUTE, Groups: settingsGroups, Event: h.settingsEvent, Overflow: h.overflow})
	h.arrivals, errs[2] = nl.Listen(nl.Subscription{Protocol: unix.NETLINK_ROUTE, Groups: []int{unix.RTNLGRP_LINK}, Passive: true,
		Event: h.arrival, Overflow: func() { h.links.Add(1) }})
	if err := errors.Join(errs[:]...); err != nil {
		h.Close()
		return nil, fmt.Errorf("listening to rtnetlink: %w", err)
	}
	h.shared.CatchUp = h.events.CatchUp
	h.refilter()
	if err := h.listen("ethtool", "monitor", h.ethtoolEvent); err != nil {
		h.Close()
		return nil, fmt.Errorf("the kernel must have ethtool netlink (CONFIG_ETHTOOL_NETLINK): %w", err)
	}
	_ = h.listen("devlink", "config", h.devlinkEvent) // A kernel may lack devlink, and the reporters are read anyway.
	return h, nil
}

func genericGroup(familyName, name string) (uint32, error) {
	c, err := genetlink.Dial(nil)
	if err != nil {
		return 0, err
	}
	defer c.Close() //nolint:errcheck // Only read.
	family, err := c.GetFamily(familyName)
	if err != nil {
		return 0, err
	}
	for _, g := range family.Groups {
		if g.Name == name {
			return g.ID, nil
		}
	}
	return 0, errors.ErrUnsupported
}

func (h *Host) listen(family, name string, event func(netlink.Message)) error {
	group, err := genericGroup(family, name)
	if err != nil {
		return err
	}
	l, err := nl.Listen(nl.Subscription{Protocol: unix.NETLINK_GENERIC, Groups: []int{int(group)}, Event: event, Overflow: h.overflow})
	h.generic = append(h.generic, l)
	return err
}

func (h *Host) all() []*device {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.devices)
}

func (h *Host) add(d *device) {
	d.keeper.Routes = h.routes.Watch(d.settingsChanged)
	d.keeper.Refocus = func(widened bool) {
		h.refilter()
		if widened {
			d.routesMayBeGone(0)
		}
	}
	h.mu.Lock()
	h.devices = append(h.devices, d)
	h.mu.Unlock()
	h.devicesChanged()
}

func (h *Host) remove(d *device) {
	h.mu.Lock()
	h.devices = slices.DeleteFunc(h.devices, func(o *device) bool { return o == d })
	h.mu.Unlock()
	d.keeper.Routes.Close()
	h.devicesChanged()
}

func (h *Host) devicesChanged() {
	h.refilter()
	for _, d := range h.all() {
		if d.keeper.Interest().Functions { // One that is supervised is not its parent's to replay.
			d.settingsChanged()
		}
	}
}

// Close stops following events. Close the devices first.
func (h *Host) Close() {
	for _, l := range append(h.generic, h.events, h.arrivals) {
		l.Close()
	}
	h.routes.Close()
	h.alarms.Close()
	h.shared.Managers.Close()
}
