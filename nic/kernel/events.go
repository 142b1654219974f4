package kernel

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/managers"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/settings"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/tc"
)

// Events only say that the real state is worth reading again. Each goes to the
// devices that it may concern, and one that cannot be placed goes to all.

// eventCounts are those of the events that concern one device.
type eventCounts struct{ settings, links atomic.Uint64 }

var settingsGroups = []int{unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_TC, unix.RTNLGRP_NEXTHOP,
	unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF}

// Places in the messages' fixed headers.
const (
	indexAt           = 4 // in most
	addressScopeAt    = 3
	neighbourStateAt  = 8
	nexthopProtocolAt = 2
	netconfIndexAt    = 8 // in its first attribute
)

// anyLink and above stand for all interfaces, the default of new ones, or a shared block of tc filters.
const anyLink = math.MaxUint32 - 1

func (d *device) settingsChanged() {
	d.events.settings.Add(1)
	d.wake()
}

// routesMayBeGone is for the changes that take routes away without an event of theirs. Zero is any interface.
func (d *device) routesMayBeGone(link uint32) {
	d.keeper.Routes.Outdate(link)
	d.settingsChanged()
}

func (d *device) is(index uint32) bool {
	b := d.bound.Load()
	return b != nil && b.index == index
}

func (d *device) dependsOn(index uint32) bool {
	return d.is(index) || index >= anyLink || slices.Contains(d.keeper.Interest().Links, index)
}

func (h *Host) tell(index uint32, what func(*device)) {
	for _, d := range h.all() {
		if d.dependsOn(index) {
			what(d)
		}
	}
}

func (h *Host) settingsEvent(m netlink.Message) {
	index := nl.Word(m.Data, indexAt/4)
	switch m.Header.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		h.linkEvent(m)
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH, unix.RTM_GETNEIGH:
		// The rest are the cache's own comings and goings.
		if len(m.Data) >= unix.SizeofNdMsg && (nl.Message{Header: m.Data}).NeighbourState()&unix.NUD_PERMANENT != 0 {
			h.tell(index, (*device).settingsChanged)
		}
	case unix.RTM_DELADDR:
		h.addressGone(m.Data)
	case unix.RTM_NEWADDR, unix.RTM_NEWQDISC, unix.RTM_DELQDISC, unix.RTM_NEWTCLASS, unix.RTM_DELTCLASS, unix.RTM_NEWCHAIN, unix.RTM_DELCHAIN:
		h.tell(index, (*device).settingsChanged)
	case unix.RTM_NEWTFILTER, unix.RTM_DELTFILTER:
		for _, link := range append(tc.RedirectsIn(m.Data), index) {
			h.tell(link, (*device).settingsChanged)
		}
	case unix.RTM_NEWNETCONF, unix.RTM_DELNETCONF:
		h.tell(nl.Word(m.Data, netconfIndexAt/4), (*device).settingsChanged)
	case unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		if len(m.Data) > nexthopProtocolAt && !managers.DaemonRoute(m.Data[nexthopProtocolAt]) {
			h.tell(anyLink, func(d *device) { d.routesMayBeGone(0) })
		}
	default:
		h.tell(anyLink, (*device).settingsChanged)
	}
}

func (h *Host) linkEvent(m netlink.Message) {
	link, ok := nl.ParseLink(m.Data)
	if !ok {
		return
	}
	kind, _ := link.Kind()
	own, lower := link.Header[0] == unix.AF_UNSPEC, link.Lower() // A bridge tells of its ports too.
	if link.Attrs.Has(unix.IFLA_LINK_NETNSID) {
		lower = 0
	}
	for _, d := range h.all() {
		// This is the one event that says what no reading can: who closed an interface.
		if own && m.Header.Type == unix.RTM_NEWLINK && d.is(link.Index()) {
			d.withdrawal.follow(link.Message, d.dropping.Load())
		}
		// New hardware may be the device itself, or one of its virtual functions.
		hardware := own && (kind == "" || link.Device() != "") && (d.bound.Load() == nil || d.keeper.Interest().Functions)
		if hardware || d.dependsOn(link.Index()) || d.dependsOn(lower) {
			d.events.links.Add(1)
			d.routesMayBeGone(link.Index())
		}
	}
}

func (h *Host) addressGone(data []byte) {
	if len(data) < unix.SizeofIfAddrmsg {
		return
	}
	address := nl.Message{Header: data, Attrs: nl.Parse(data[unix.SizeofIfAddrmsg:])}
	for _, d := range h.all() {
		if !d.dropping.Load() { // Else it is the reset's doing.
			d.prober.AddressGone(address.Index())
		}
	}
	h.tell(address.Index(), func(d *device) { d.routesMayBeGone(address.Index()) })
	h.routes.AddressGone(settings.Prefix(address).Addr())
}

// overflow assumes that anything may have happened.
func (h *Host) overflow() {
	for _, d := range h.all() {
		d.withdrawal.overflow()
		d.changes.Add(1)
		d.events.links.Add(1)
		d.routesMayBeGone(0)
	}
}

const genericHeader = 4

func (h *Host) devlinkEvent(m netlink.Message) {
	if len(m.Data) < genericHeader || m.Data[0] != unix.DEVLINK_CMD_HEALTH_REPORTER_RECOVER { // It announces any change of state.
		return
	}
	event := nl.Parse(m.Data[genericHeader:])
	for _, d := range h.all() {
		d.healthEvent(event)
		if handle, _ := d.health.all(); about(event, handle) {
			d.wake()
		}
	}
}

func (h *Host) ethtoolEvent(m netlink.Message) {
	index := nl.Parse(m.Data[min(genericHeader, len(m.Data)):]).Nested(ethtoolHeader).Uint(unix.ETHTOOL_A_HEADER_DEV_INDEX)
	for _, d := range h.all() {
		if b := d.bound.Load(); b != nil && uint64(b.index) == index {
			if command := m.Data[0]; command == unix.ETHTOOL_MSG_LINKMODES_NTF || command == unix.ETHTOOL_MSG_PAUSE_NTF {
				d.linkEdited.Store(true)
			}
			d.changes.Add(1)
			d.wake()
		}
	}
}
