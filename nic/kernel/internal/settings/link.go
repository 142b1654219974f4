package settings

import (
	"errors"
	"fmt"
	"math"
	"net"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func number(n uint64) string { return strconv.FormatUint(n, 10) }

func (t *target) setNumber(attr uint16, value string) error {
	n, err := strconv.ParseUint(value, 10, 32)
	if err != nil {
		return err
	}
	return t.set(nl.U32(attr, uint32(n)))
}

// whileDown retries with the link down a change that a running one refuses.
func (t *target) whileDown(refusal error, change func() error) error {
	err := change()
	if !errors.Is(err, refusal) || t.Flags&unix.IFF_UP == 0 {
		return err
	}
	if err := t.c.SetFlag(t.Index(), unix.IFF_UP, false); err != nil {
		return err
	}
	return errors.Join(change(), t.c.SetFlag(t.Index(), unix.IFF_UP, true))
}

var nameSection = &section{
	keys: []string{nic.KeyName},
	read: func(t *target, out *found) error {
		if t == t.nic {
			out.value(nic.KeyName, t.Name)
		}
		return nil
	},
	apply: func(t *target, c change) error {
		rename := func(name string) error {
			return t.whileDown(unix.EBUSY, func() error { return t.set(nl.Text(unix.IFLA_IFNAME, name)) })
		}
		err := rename(c.want[nic.KeyName].Value)
		if errors.Is(err, unix.EEXIST) {
			// Two ports may have come back under each other's names. Step aside.
			_ = rename(fmt.Sprintf("nicw%d", t.Index()))
		}
		return wrap(nic.KeyName, err)
	},
}

var altNameSection = &section{
	keys: []string{"altname/"},
	read: func(t *target, out *found) error {
		for i, a := range t.Attrs.Nested(unix.IFLA_PROP_LIST).Only(unix.IFLA_ALT_IFNAME) {
			out.Settings["altname/"+nl.CString(a.Data)] = nic.Setting{Value: "on", Order: i}
		}
		return nil
	},
	apply: func(t *target, c change) error {
		return c.each(func(key string, _ nic.Setting) error {
			return t.c.Do(unix.RTM_NEWLINKPROP, 0, nl.LinkMessage(t.Index(),
				nl.Nest(unix.IFLA_PROP_LIST, nl.Text(unix.IFLA_ALT_IFNAME, strings.TrimPrefix(key, "altname/")))))
		})
	},
}

var linkNumbers = map[string]uint16{
	"txqueuelen": unix.IFLA_TXQLEN, "group": unix.IFLA_GROUP,
	"gso_max_size": unix.IFLA_GSO_MAX_SIZE, "gso_max_segs": unix.IFLA_GSO_MAX_SEGS, "gro_max_size": unix.IFLA_GRO_MAX_SIZE,
	"gso_ipv4_max_size": unix.IFLA_GSO_IPV4_MAX_SIZE, "gro_ipv4_max_size": unix.IFLA_GRO_IPV4_MAX_SIZE,
}

var labelSection = &section{
	keys: []string{"alias", "txqueuelen", "group", "gso_max_size", "gso_max_segs", "gro_max_size", "gso_ipv4_max_size", "gro_ipv4_max_size"},
	read: func(t *target, out *found) error {
		if alias := t.Attrs.Text(unix.IFLA_IFALIAS); alias != "" {
			// Data keeps the bytes, which need not be UTF-8.
			out.Settings["alias"] = nic.Setting{Value: strings.ToValidUTF8(alias, "?"), Data: []byte(alias)}
		}
		for key, attr := range linkNumbers {
			if t.Attrs.Has(attr) {
				out.value(key, number(t.Attrs.Uint(attr)))
			}
		}
		out.Properties["txqueuelen"] = nic.Property{Kind: nic.Number, Max: 1 << 20, Default: "1000"}
		return nil
	},
	apply: func(t *target, c change) error {
		err := c.each(func(key string, s nic.Setting) error {
			if key == "alias" {
				return t.set(nl.Raw(unix.IFLA_IFALIAS, s.Data))
			}
			return t.setNumber(linkNumbers[key], s.Value)
		})
		// The kernel copies a small general size over the IPv4 one.
		for _, key := range []string{"gso_ipv4_max_size", "gro_ipv4_max_size"} {
			if s, ok := c.want[key]; ok {
				err = errors.Join(err, t.setNumber(linkNumbers[key], s.Value))
			}
		}
		return err
	},
}

var mtuSection = &section{
	keys: []string{"mtu"},
	read: func(t *target, out *found) error {
		p := nic.Property{Kind: nic.Number, Min: t.Attrs.Uint(unix.IFLA_MIN_MTU), Max: t.Attrs.Uint(unix.IFLA_MAX_MTU), Default: "1500"}
		if p.Max == 0 {
			p.Max = math.MaxInt32
		}
		out.property("mtu", number(t.Attrs.Uint(unix.IFLA_MTU)), p)
		return nil
	},
	apply: func(t *target, c change) error {
		return c.each(func(_ string, s nic.Setting) error { return t.setNumber(unix.IFLA_MTU, s.Value) })
	},
}

var macSection = &section{
	keys: []string{"mac"},
	read: func(t *target, out *found) error {
		// A bond lends its members an address; theirs is the one that they joined with.
		if kind, port := t.Port(); kind == "bond" {
			out.value("mac", net.HardwareAddr(port.Bytes(unix.IFLA_BOND_SLAVE_PERM_HWADDR)).String())
		} else if len(t.MAC()) == 6 {
			permanent := net.HardwareAddr(t.Attrs.Bytes(unix.IFLA_PERM_ADDRESS))
			out.property("mac", t.MAC().String(), nic.Property{Kind: nic.Unicast, Default: permanent.String()})
		}
		return nil
	},
	apply: func(t *target, c change) error {
		return c.each(func(_ string, s nic.Setting) error {
			mac, err := net.ParseMAC(s.Value)
			if kind, _ := t.Port(); kind == "bond" {
				err = errors.New("a bond owns the address of its members")
			}
			if err != nil {
				return err
			}
			set := func() error { return t.set(nl.Raw(unix.IFLA_ADDRESS, mac)) }
			if t.replaying {
				return t.whileDown(unix.EBUSY, set)
			}
			// Outside a replay, nothing would put back what a link down loses.
			if err = set(); errors.Is(err, unix.EBUSY) {
				return errors.New("this driver changes its address only while the link is down")
			}
			return err
		})
	},
}

var linkFlags = []struct {
	key       string
	flag      uint32
	inverted  bool
	byDefault string
}{
	{"promisc", unix.IFF_PROMISC, false, "off"},
	{"allmulti", unix.IFF_ALLMULTI, false, "off"},
	{"arp", unix.IFF_NOARP, true, "on"},
	{"multicast_flag", unix.IFF_MULTICAST, false, "on"},
}

// The kernel shows the two receive modes as the user set them, not as a bridge
// or a capture has, so those are not mistaken for settings.
var flagSection = &section{
	keys: []string{"promisc", "allmulti", "arp", "multicast_flag"},
	read: func(t *target, out *found) error {
		for _, f := range linkFlags {
			out.property(f.key, onOff(t.Flags&f.flag != 0 != f.inverted), nic.Switch(f.byDefault))
		}
		return nil
	},
	apply: func(t *target, c change) error {
		return c.each(func(key string, s nic.Setting) error {
			for _, f := range linkFlags {
				if f.key == key {
					return t.c.SetFlag(t.Index(), f.flag, s.Value == "on" != f.inverted)
				}
			}
			return nil
		})
	},
}

var adminSection = &section{
	keys: []string{nic.KeyAdmin},
	read: func(t *target, out *found) error {
		state := "down"
		if t.Flags&unix.IFF_UP != 0 {
			state = "up"
		}
		out.property(nic.KeyAdmin, state, nic.Property{Kind: nic.Choice, Choices: []string{"up", "down"}})
		return nil
	},
	apply: func(t *target, c change) error {
		return c.each(func(_ string, s nic.Setting) error { return t.c.SetFlag(t.Index(), unix.IFF_UP, s.Value == "up") })
	},
}
