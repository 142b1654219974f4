package settings

import (
	"os"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// These cover what no emulated NIC supports. Replies and requests are laid out
// as in Documentation/networking/ethtool-netlink.rst and linux/if_link.h.

func u8(attr uint16, n byte) netlink.Attribute { return nl.Raw(attr, []byte{n}) }

// bits lays out a verbose bit set. A name that starts with + has the value flag.
func bits(attr uint16, list bool, names ...string) netlink.Attribute {
	var set, all nl.Attrs
	if list {
		set = nl.Attrs{nl.Raw(unix.ETHTOOL_A_BITSET_NOMASK, nil)}
	}
	for _, name := range names {
		bit := nl.Attrs{nl.Text(unix.ETHTOOL_A_BITSET_BIT_NAME, name)}
		if name[0] == '+' {
			bit = nl.Attrs{nl.Text(unix.ETHTOOL_A_BITSET_BIT_NAME, name[1:]), nl.Raw(unix.ETHTOOL_A_BITSET_BIT_VALUE, nil)}
		}
		all = append(all, nl.Nest(unix.ETHTOOL_A_BITSET_BITS_BIT, bit...))
	}
	return nl.Nest(attr, append(set, nl.Nest(unix.ETHTOOL_A_BITSET_BITS, all...))...)
}

func between(want, have *found) change {
	return change{keys: want.Settings.Missing(have.Settings), want: want.Settings, have: have}
}

func TestEthtoolMessages(t *testing.T) {
	const (
		eeeModes, eeeEnabled, eeeTimer = unix.ETHTOOL_A_EEE_MODES_OURS, unix.ETHTOOL_A_EEE_ENABLED, unix.ETHTOOL_A_EEE_TX_LPI_TIMER
		fecModes, fecAuto, fecActive   = 2, 3, 4
		wolModes, password             = unix.ETHTOOL_A_WOL_MODES, unix.ETHTOOL_A_WOL_SOPASS
		private                        = unix.ETHTOOL_A_PRIVFLAGS_FLAGS
		autoneg, ours                  = unix.ETHTOOL_A_LINKMODES_AUTONEG, unix.ETHTOOL_A_LINKMODES_OURS
		speed, duplex                  = unix.ETHTOOL_A_LINKMODES_SPEED, unix.ETHTOOL_A_LINKMODES_DUPLEX
		adaptive, usecs                = unix.ETHTOOL_A_COALESCE_USE_ADAPTIVE_RX, unix.ETHTOOL_A_COALESCE_TX_USECS_HIGH
	)
	for name, c := range map[string]struct {
		message                message
		before, after, request nl.Attrs
	}{
		"eee": {eeeMessage,
			nl.Attrs{bits(eeeModes, false, "100baseT/Full", "+1000baseT/Full"), u8(eeeEnabled, 0), nl.U32(eeeTimer, 17)},
			nl.Attrs{bits(eeeModes, false, "+100baseT/Full", "+1000baseT/Full"), u8(eeeEnabled, 1), nl.U32(eeeTimer, 17)},
			nl.Attrs{u8(eeeEnabled, 0)}},
		"eee modes": {eeeMessage,
			nl.Attrs{bits(eeeModes, false, "100baseT/Full", "+1000baseT/Full"), u8(eeeEnabled, 1), nl.U32(eeeTimer, 17)},
			nl.Attrs{bits(eeeModes, false, "+100baseT/Full", "+1000baseT/Full"), u8(eeeEnabled, 1), nl.U32(eeeTimer, 17)},
			nl.Attrs{bits(eeeModes, true, "+1000baseT/Full")}},
		"fec": {fecMessage,
			nl.Attrs{bits(fecModes, true, "RS"), u8(fecAuto, 0), nl.U32(fecActive, 50)},
			nl.Attrs{bits(fecModes, true), u8(fecAuto, 1)},
			nl.Attrs{bits(fecModes, true, "+RS"), u8(fecAuto, 0)}},
		"wake-on-LAN": {wolMessage,
			nl.Attrs{bits(wolModes, false, "phy", "+magicsecure"), nl.Raw(password, []byte("sesame"))},
			nl.Attrs{bits(wolModes, false, "+phy", "magicsecure"), nl.Raw(password, make([]byte, 6))},
			nl.Attrs{bits(wolModes, true, "+magicsecure"), nl.Raw(password, []byte("sesame"))}},
		"private flags": {privateFlagMessage,
			nl.Attrs{bits(private, false, "+legacy-rx", "lldp", "+same")},
			nl.Attrs{bits(private, false, "legacy-rx", "+lldp", "+same")},
			nl.Attrs{bits(private, false, "+legacy-rx", "lldp")}},
		"coalescing": {coalesceMessage,
			nl.Attrs{u8(adaptive, 0), nl.U32(usecs, 9)}, nl.Attrs{u8(adaptive, 1), nl.U32(usecs, 8)}, nl.Attrs{u8(adaptive, 0), nl.U32(usecs, 9)}},
		"forced speed": {linkModeMessage,
			nl.Attrs{u8(autoneg, 0), nl.U32(speed, 25000), u8(duplex, 1)},
			nl.Attrs{u8(autoneg, 1), bits(ours, false, "+25000baseCR/Full", "+Autoneg"), nl.U32(speed, 0xffffffff), u8(duplex, 0xff)},
			nl.Attrs{u8(autoneg, 0), nl.U32(speed, 25000), u8(duplex, 1)}},
		"a speed that the optic dictates is not forced": {linkModeMessage,
			nl.Attrs{u8(autoneg, 0), nl.U32(speed, 10000), u8(duplex, 1)},
			nl.Attrs{u8(autoneg, 0), nl.U32(speed, 0xffffffff), u8(duplex, 0xff)},
			nil},
	} {
		want, have := newFound(), newFound()
		c.message.decode(c.before, want)
		c.message.decode(c.after, have)
		got, err := c.message.encode(between(want, have), false)
		if diff := cmp.Diff(c.request.Encode(), got.Encode()); diff != "" || err != nil {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestRSSKeyIsSetWithoutTheTable(t *testing.T) {
	reply := func(key string) *found {
		out := newFound()
		decodeRSS(slices.Concat(nl.Words(unix.ETHTOOL_GRSSH, 0, 2, 4), []byte{1, 0, 0, 0}, nl.Words(0, 0, 1), []byte(key)), out)
		return out
	}
	want := append(nl.Words(unix.ETHTOOL_SRSSH, 0, 0xffffffff, 4, 0, 0), "mine"...)
	if diff := cmp.Diff(want, encodeRSS(between(reply("mine"), reply("boot")))); diff != "" {
		t.Error(diff)
	}
}

func TestFlowHash(t *testing.T) {
	want := nl.Native.AppendUint64(nl.Words(unix.ETHTOOL_SRXFH, unix.UDP_V6_FLOW), 0xf0)
	if got, err := encodeFlowHash("flow-hash.udp6", "0xf0"); err != nil || !slices.Equal(got[:len(want)], want) {
		t.Errorf("got %x, %v", got, err)
	}
}

func TestVirtualFunctions(t *testing.T) {
	mac := nl.Raw(unix.IFLA_VF_MAC, slices.Concat(nl.Words(3), []byte{2, 0, 0, 0, 0, 9}, make([]byte, 26)))
	vlan := func(padding byte) netlink.Attribute {
		return nl.Nest(unix.IFLA_VF_VLAN_LIST, nl.Raw(unix.IFLA_VF_VLAN_INFO, append(nl.Words(3, 100, 5), 0x81, 0, padding, padding)))
	}
	trust := nl.Raw(unix.IFLA_VF_TRUST, nl.Words(3, 1))
	inList := func(attrs ...netlink.Attribute) netlink.Attribute {
		return nl.Nest(unix.IFLA_VFINFO_LIST, nl.Nest(unix.IFLA_VF_INFO, attrs...))
	}
	out := newFound()
	readVFs(nl.Attrs{inList(mac, vlan(0xaa), trust, nl.Raw(unix.IFLA_VF_SPOOFCHK, nl.Words(3, 0xffffffff)))}, out)
	want := map[string]netlink.Attribute{"vf.3.mac": mac, "vf.3.vlan": vlan(0), "vf.3.trust": trust}
	for key, attr := range want {
		if diff := cmp.Diff(inList(attr), vfRequest(key, out.Settings[key])); diff != "" {
			t.Errorf("%s: %s", key, diff)
		}
	}
	if len(out.Settings) != len(want) || out.Settings["vf.3.mac"].Value != "02:00:00:00:00:09" {
		t.Errorf("read %v", out.Settings)
	}
}

func TestVFCountIsSetOnlyFromZero(t *testing.T) {
	for have, want := range map[string]string{"0": "4", "2": "2"} {
		dir, now := t.TempDir(), newFound()
		if err := os.WriteFile(dir+"/sriov_numvfs", []byte(have), 0o600); err != nil {
			t.Fatal(err)
		}
		_ = readVFCount(dir, now)
		err := applyVFCount(dir, between(&found{Settings: nic.Settings{keyVFCount: {Value: "4"}}}, now))
		_ = readVFCount(dir, now)
		if now.Settings[keyVFCount].Value != want || (err == nil) != (have == "0") {
			t.Errorf("from %s: got %v, %v", have, now.Settings, err)
		}
	}
}

// FuzzDecoders feeds the decoders what a broken driver might.
func FuzzDecoders(f *testing.F) {
	f.Add(nl.Attrs{bits(3, false, "+1000baseT/Full"), u8(2, 1), nl.Raw(unix.RTA_MULTIPATH, nl.Words(8, 2))}.Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		attrs, out := nl.Parse(b), newFound()
		for _, m := range []message{linkModeMessage, featureMessage, privateFlagMessage, ringMessage, eeeMessage, fecMessage, wolMessage} {
			m.decode(attrs, out)
		}
		readVFs(attrs, out)
		if missing := out.Settings.Missing(out.Settings); missing != nil {
			t.Errorf("%v differ from themselves", missing)
		}
		if hops := hopsOf(nl.Message{Header: make([]byte, unix.SizeofRtMsg), Attrs: attrs}); len(hops) > len(b) {
			t.Errorf("%d hops in %d bytes", len(hops), len(b))
		}
	})
}
