package settings

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

const keyMaster = "master"

var masterSection = &section{
	keys: []string{keyMaster},
	read: func(t *target, out *found) error {
		if t.Master() == 0 {
			return nil
		}
		name, err := t.NameOf(t.Master())
		switch kind, _ := t.Port(); kind {
		case "bond", "bridge", "vrf":
			out.value(keyMaster, name)
		default: // Open vSwitch, teamd and the like attach their ports themselves.
			out.unreplayable(keyMaster, name)
		}
		return err
	},
	apply: func(t *target, c change) error {
		return c.each(func(_ string, s nic.Setting) error {
			master, err := t.c.LinkNamed(s.Value)
			if err != nil {
				return wrap(s.Value, err)
			}
			if kind, _ := master.Kind(); kind == "bond" && t == t.nic && !t.rejoin {
				return nil
			}
			// A bond takes only a link that is down.
			return t.whileDown(unix.EPERM, func() error { return t.set(nl.U32(unix.IFLA_MASTER, master.Index())) })
		})
	},
}

// portAttrs are the settable attributes of a port, from linux/if_link.h.
var portAttrs = map[string]map[string]uint16{
	"bond": {"queue_id": 5, "prio": 9},
	"bridge": {
		"priority": 2, "cost": 3, "hairpin": 4, "guard": 5, "root_block": 6, "fastleave": 7, "learning": 8, "flood": 9,
		"proxy_arp": 10, "proxy_arp_wifi": 12, "mcast_router": 25, "mcast_flood": 27, "mcast_to_unicast": 28,
		"vlan_tunnel": 29, "bcast_flood": 30, "group_fwd_mask": 31, "neigh_suppress": 32, "isolated": 33,
		"locked": 39, "mab": 40, "mcast_max_groups": 42, "neigh_vlan_suppress": 43,
	},
}

var portSection = &section{
	keys: []string{"port."},
	read: func(t *target, out *found) error {
		kind, data := t.Port()
		for name, attr := range portAttrs[kind] {
			if data.Has(attr) {
				out.Settings["port."+name] = nic.Setting{Value: number(data.Uint(attr)), Data: data.Bytes(attr)}
			}
		}
		return nil
	},
	apply: func(t *target, c change) error {
		kind, _ := t.Port()
		if kind == "" {
			return nil // masterSection has said why, or is waiting.
		}
		return c.each(func(key string, s nic.Setting) error {
			attr := nl.Raw(portAttrs[kind][strings.TrimPrefix(key, "port.")], s.Data)
			return t.set(nl.Nest(unix.IFLA_LINKINFO, nl.Text(unix.IFLA_INFO_SLAVE_KIND, kind), nl.Nest(unix.IFLA_INFO_SLAVE_DATA, attr)))
		})
	},
}

// From linux/if_bridge.h and linux/rtnetlink.h.
const (
	bridgeVLANInfo    = 2
	vlanPVID          = 1 << 1
	vlanUntagged      = 1 << 2
	vlanRangeBegin    = 1 << 3
	filterVLANsRanged = 1 << 2
)

const keyBridgeVLANs = "bridge_vlans"

// A vlanRun is a VLAN, or the two ends of a range, as struct bridge_vlan_info.
type vlanRun []byte

func (r vlanRun) attrs() (attrs nl.Attrs) {
	for info := range slices.Chunk(r, 4) {
		attrs = append(attrs, nl.Raw(bridgeVLANInfo, info))
	}
	return attrs
}

func (r vlanRun) String() string {
	flags, text := nl.Native.Uint16(r), fmt.Sprint(nl.Native.Uint16(r[2:]))
	if len(r) > 4 {
		text += fmt.Sprint("-", nl.Native.Uint16(r[6:]))
	}
	if flags&vlanPVID != 0 {
		text += " pvid"
	}
	if flags&vlanUntagged != 0 {
		text += " untagged"
	}
	return text
}

func vlanRuns(data []byte) (runs []vlanRun) {
	for len(data) >= 4 {
		size := 4
		if nl.Native.Uint16(data)&vlanRangeBegin != 0 && len(data) >= 8 {
			size = 8
		}
		runs, data = append(runs, data[:size]), data[size:]
	}
	return runs
}

var bridgeVLANSection = &section{
	keys: []string{keyBridgeVLANs},
	read: func(t *target, out *found) error {
		if kind, _ := t.Port(); kind != "bridge" {
			return nil
		}
		ports, err := t.c.Dump(unix.RTM_GETLINK, nl.Message{
			Header: nl.Header(unix.SizeofIfInfomsg, unix.AF_BRIDGE, 0), Attrs: nl.Attrs{nl.U32(unix.IFLA_EXT_MASK, filterVLANsRanged)},
		}, func(h []byte) bool { return nl.Word(h, 1) == t.Index() })
		var data []byte
		if len(ports) > 0 { // The bridge answers before the driver does.
			for _, a := range ports[0].Attrs.Nested(unix.IFLA_AF_SPEC).Only(bridgeVLANInfo) {
				data = append(data, a.Data...)
			}
		}
		var texts []string
		for _, run := range vlanRuns(data) {
			texts = append(texts, run.String())
		}
		out.Settings[keyBridgeVLANs] = nic.Setting{Value: nic.JoinList(texts), Data: data}
		return err
	},
	apply: func(t *target, c change) error {
		if kind, _ := t.Port(); kind != "bridge" {
			return nil
		}
		want, have := vlanRuns(c.want[keyBridgeVLANs].Data), vlanRuns(c.have.Settings[keyBridgeVLANs].Data)
		var errs []error
		send := func(op uint16, runs, except []vlanRun) {
			for _, run := range runs {
				if !slices.ContainsFunc(except, func(o vlanRun) bool { return slices.Equal(o, run) }) {
					errs = append(errs, wrap("bridge VLAN "+run.String(), t.c.Do(op, 0, nl.Message{
						Header: nl.Header(unix.SizeofIfInfomsg, unix.AF_BRIDGE, t.Index()),
						Attrs:  nl.Attrs{nl.Nest(unix.IFLA_AF_SPEC, run.attrs()...)},
					})))
				}
			}
		}
		send(unix.RTM_DELLINK, have, want) // A new port starts in the default VLAN.
		send(unix.RTM_SETLINK, want, have)
		return errors.Join(errs...)
	},
}
