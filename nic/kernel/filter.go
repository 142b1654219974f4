package kernel

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// refilter has the kernel drop most events that concern no device, above all those of containers' interfaces.
func (h *Host) refilter() {
	h.filtering.Lock()
	defer h.filtering.Unlock()
	links := []uint32{anyLink, anyLink + 1}
	for _, d := range h.all() {
		links = append(links, d.keeper.Interest().Links...)
		if b := d.bound.Load(); b != nil {
			links = append(links, b.index)
		}
	}
	slices.Sort(links)
	links = slices.Compact(links)
	if slices.Equal(links, h.filtered) { // The kernel compiles each filter.
		return
	}
	h.filtered = links
	types := func(types ...uint16) (loaded []uint32) {
		for _, t := range types {
			loaded = append(loaded, nl.Loaded16(t))
		}
		return loaded
	}
	when := func(types []uint32, parts ...nl.Filter) (f nl.Filter) {
		for _, t := range types {
			f = nl.Steps(f, nl.LoadType, nl.If(t, parts...))
		}
		return f
	}
	kind := func(start string) uint32 { return binary.BigEndian.Uint32([]byte(start)) }
	// Whatever is not decided first goes by its interface.
	netconf, rest := types(unix.RTM_NEWNETCONF, unix.RTM_DELNETCONF), nl.Steps(nl.IfAny(nl.Loaded32(links...), nl.Pass), nl.Drop)
	h.events.Filter(nl.Steps(
		nl.LoadType, nl.IfAny(types(unix.RTM_NEWTFILTER, unix.RTM_DELTFILTER, unix.RTM_NEWACTION, unix.RTM_DELACTION), nl.Pass),
		when(types(unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP), nl.Load8(nexthopProtocolAt), nl.If(unix.RTPROT_ZEBRA, nl.Drop), nl.Pass),
		when(types(unix.RTM_NEWLINK, unix.RTM_DELLINK), nl.Load8(0), nl.If(unix.AF_UNSPEC,
			nl.LoadPlace(unix.SizeofIfInfomsg, unix.IFLA_LINKINFO), nl.If(0, nl.Pass),
			nl.LoadPayload(unix.SizeofNlAttr), nl.Unless(kind("veth"), nl.Unless(kind("netkit"), nl.Pass)))), // These are stacked on nothing.
		when(types(unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH, unix.RTM_GETNEIGH),
			nl.Load16(neighbourStateAt), nl.Mask(nl.Loaded16(unix.NUD_PERMANENT)), nl.If(0, nl.Drop)),
		// Any address but IPv6's link-local ones may be the source of another interface's route.
		when(types(unix.RTM_DELADDR), nl.Load8(0), nl.If(unix.AF_INET, nl.Pass), nl.Load8(addressScopeAt), nl.Unless(unix.RT_SCOPE_LINK, nl.Pass)),
		nl.LoadType, nl.Unless(netconf[0], nl.Unless(netconf[1], nl.Load32(indexAt), rest)),
		nl.Load32(netconfIndexAt), rest))
}
