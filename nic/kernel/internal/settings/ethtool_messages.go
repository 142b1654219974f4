package settings

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// Attribute numbers are those of linux/ethtool_netlink.h.

var (
	features     = featureMessage.section("feature.")
	privateFlags = privateFlagMessage.section("private.")
	rings        = ringMessage.section("ring.")
	channels     = channelMessage.section("channel.")
	coalescing   = coalesceMessage.section("coalesce.")
	pause        = pauseMessage.section("pause.")
	eee          = eeeMessage.section("eee", "eee.")
	fec          = fecMessage.section("fec", "fec.")
	wakeOnLAN    = wolMessage.section("wol", "wol.")
	linkModes    = linkModeMessage.section(keyAutoneg, keyAdvertise, keySpeed, keyDuplex, keyLanes, keyMasterSlave)
)

// What was asked for is the setting. What is active follows from it.
var featureMessage = switches(unix.ETHTOOL_MSG_FEATURES_GET, unix.ETHTOOL_MSG_FEATURES_SET, "feature.", unix.ETHTOOL_A_FEATURES_WANTED,
	func(reply nl.Attrs) []string {
		changeable, _ := decodeBits(reply.Nested(unix.ETHTOOL_A_FEATURES_HW))
		return changeable
	})

var privateFlagMessage = switches(unix.ETHTOOL_MSG_PRIVFLAGS_GET, unix.ETHTOOL_MSG_PRIVFLAGS_SET, "private.", unix.ETHTOOL_A_PRIVFLAGS_FLAGS,
	func(reply nl.Attrs) []string {
		_, all := decodeBits(reply.Nested(unix.ETHTOOL_A_PRIVFLAGS_FLAGS))
		return all
	})

var ringMessage = fields(unix.ETHTOOL_MSG_RINGS_GET, unix.ETHTOOL_MSG_RINGS_SET,
	field{key: "ring.rx", attr: 6, limit: 2, least: 1},
	field{key: "ring.rx-mini", attr: 7, limit: 3},
	field{key: "ring.rx-jumbo", attr: 8, limit: 4},
	field{key: "ring.tx", attr: 9, limit: 5, least: 1},
	field{key: "ring.rx-buf-len", attr: 10, least: 1},
	field{key: "ring.tcp-data-split", attr: 11, form: small},
	field{key: "ring.cqe-size", attr: 12, least: 1},
	field{key: "ring.tx-push", attr: 13, form: small},
	field{key: "ring.rx-push", attr: 14, form: small},
	field{key: "ring.tx-push-buf-len", attr: 15, limit: 16})

var channelMessage = fields(unix.ETHTOOL_MSG_CHANNELS_GET, unix.ETHTOOL_MSG_CHANNELS_SET,
	field{key: "channel.rx", attr: 6, limit: 2},
	field{key: "channel.tx", attr: 7, limit: 3},
	field{key: "channel.other", attr: 8, limit: 4},
	field{key: "channel.combined", attr: 9, limit: 5})

var coalesceMessage = fields(unix.ETHTOOL_MSG_COALESCE_GET, unix.ETHTOOL_MSG_COALESCE_SET, func() (all []field) {
	const first = 2
	for i, name := range strings.Fields(`rx-usecs rx-frames rx-usecs-irq rx-frames-irq tx-usecs tx-frames tx-usecs-irq
		tx-frames-irq stats-block-usecs adaptive-rx adaptive-tx pkt-rate-low rx-usecs-low rx-frames-low tx-usecs-low
		tx-frames-low pkt-rate-high rx-usecs-high rx-frames-high tx-usecs-high tx-frames-high sample-interval
		cqe-mode-tx cqe-mode-rx tx-aggr-max-bytes tx-aggr-max-frames tx-aggr-time-usecs`) {
		f := field{key: "coalesce." + name, attr: uint16(first + i)}
		if strings.HasPrefix(name, "adaptive") || strings.HasPrefix(name, "cqe-mode") {
			f.form = boolean
		}
		all = append(all, f)
	}
	return all
}()...)

var pauseMessage = fields(unix.ETHTOOL_MSG_PAUSE_GET, unix.ETHTOOL_MSG_PAUSE_SET,
	field{key: "pause.autoneg", attr: 2, form: boolean},
	field{key: "pause.rx", attr: 3, form: boolean},
	field{key: "pause.tx", attr: 4, form: boolean})

var eeeMessage = message{get: eeeFields.get, set: eeeFields.set,
	decode: func(reply nl.Attrs, out *found) {
		if reply.Uint(unix.ETHTOOL_A_EEE_ENABLED) == 0 { // Then the rest means nothing.
			reply = reply.Only(unix.ETHTOOL_A_EEE_ENABLED)
		}
		eeeFields.decode(reply, out)
	},
	encode: func(c change, carrier bool) (nl.Attrs, error) {
		if slices.Contains(c.keys, "eee") { // Drivers refuse more at once. The next round brings the rest.
			c.keys = []string{"eee"}
		}
		return eeeFields.encode(c, carrier)
	},
}

var eeeFields = fields(unix.ETHTOOL_MSG_EEE_GET, unix.ETHTOOL_MSG_EEE_SET,
	field{key: "eee.advertise", attr: 2, form: names},
	field{key: "eee", attr: 5, form: boolean},
	field{key: "eee.tx-lpi", attr: 6, form: boolean},
	field{key: "eee.tx-timer", attr: 7})

var wolMessage = fields(unix.ETHTOOL_MSG_WOL_GET, unix.ETHTOOL_MSG_WOL_SET,
	field{key: "wol", attr: 2, form: names},
	field{key: "wol.password", attr: 3, form: secret})

var fecMessage = fields(unix.ETHTOOL_MSG_FEC_GET, unix.ETHTOOL_MSG_FEC_SET,
	field{key: "fec", attr: 2, form: names},
	field{key: "fec.auto", attr: 3, form: boolean})

const (
	keyAutoneg     = "autoneg"
	keyAdvertise   = "advertise"
	keySpeed       = "speed"
	keyDuplex      = "duplex"
	keyLanes       = "lanes"
	keyMasterSlave = "master-slave"
)

var (
	duplexes        = []string{"half", "full"}
	autonegField    = field{key: keyAutoneg, attr: unix.ETHTOOL_A_LINKMODES_AUTONEG, form: boolean}
	masterField     = field{key: keyMasterSlave, attr: unix.ETHTOOL_A_LINKMODES_MASTER_SLAVE_CFG, form: small}
	linkModeMessage = message{get: unix.ETHTOOL_MSG_LINKMODES_GET, set: unix.ETHTOOL_MSG_LINKMODES_SET, decode: decodeLinkModes, encode: encodeLinkModes}
)

// speedModes leaves out the bits for ports, pause and FEC, which have settings of their own.
func speedModes(modes []string) []string {
	return slices.DeleteFunc(slices.Clone(modes), func(m string) bool { return !strings.Contains(m, "base") || !strings.Contains(m, "/") })
}

func decodeLinkModes(reply nl.Attrs, out *found) {
	advertised, supported := decodeBits(reply.Nested(unix.ETHTOOL_A_LINKMODES_OURS))
	modes := speedModes(supported)
	autonegField.decode(reply, out)
	masterField.decode(reply, out)
	out.Properties[keyAutoneg] = nic.Switch(onOff(slices.Contains(supported, "Autoneg")))

	speed := nic.Property{Kind: nic.Number, Min: 1, Max: math.MaxInt32, Needs: "autoneg=off"}
	if len(modes) > 0 {
		speed.Kind = nic.Choice
		for _, mode := range modes {
			mbps, _, _ := strings.Cut(mode, "base")
			speed.Choices = append(speed.Choices, mbps)
		}
		slices.SortFunc(speed.Choices, func(a, b string) int { return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b)) })
		speed.Choices = slices.Compact(speed.Choices)
		out.Properties[keyAdvertise] = nic.Property{Kind: nic.ChoiceList, Choices: modes, Default: nic.JoinList(modes), Needs: "autoneg=on"}
	}
	out.Properties[keySpeed] = speed
	out.Properties[keyDuplex] = nic.Property{Kind: nic.Choice, Choices: duplexes, Needs: "autoneg=off"}

	// What was negotiated is no setting.
	if reply.Uint(unix.ETHTOOL_A_LINKMODES_AUTONEG) != 0 {
		if modes := speedModes(advertised); len(modes) > 0 {
			out.value(keyAdvertise, nic.JoinList(modes))
		}
		return
	}
	if n := reply.Uint(unix.ETHTOOL_A_LINKMODES_SPEED); n != 0 && n != math.MaxUint32 {
		out.value(keySpeed, number(n))
	}
	if n := reply.Uint(unix.ETHTOOL_A_LINKMODES_DUPLEX); n < 2 {
		out.value(keyDuplex, duplexes[n])
	}
	if n := reply.Uint(unix.ETHTOOL_A_LINKMODES_LANES); n != 0 {
		out.value(keyLanes, number(n))
	}
}

func encodeLinkModes(c change, carrier bool) (nl.Attrs, error) {
	// Without a link, a driver hides the speed that it would find by itself.
	// Forcing it then would turn an observation into a setting.
	if !carrier && !slices.ContainsFunc(c.keys, func(key string) bool {
		_, shown := c.have.Settings[key]
		return shown || key == keyAdvertise
	}) {
		return nil, nil
	}
	var attrs nl.Attrs
	// These depend on each other, so all are sent, changed or not.
	for _, f := range []field{autonegField, masterField,
		{key: keySpeed, attr: unix.ETHTOOL_A_LINKMODES_SPEED}, {key: keyLanes, attr: unix.ETHTOOL_A_LINKMODES_LANES}} {
		if s, ok := c.want[f.key]; ok {
			a, err := f.encode(s)
			if err != nil {
				return nil, err
			}
			attrs = append(attrs, a)
		}
	}
	if i := slices.Index(duplexes, c.want[keyDuplex].Value); i >= 0 {
		attrs = append(attrs, nl.Raw(unix.ETHTOOL_A_LINKMODES_DUPLEX, []byte{byte(i)}))
	}
	if s, ok := c.want[keyAdvertise]; ok {
		attrs = append(attrs, encodeBits(unix.ETHTOOL_A_LINKMODES_OURS, nic.SplitList(s.Value), c.have.Properties[keyAdvertise].Choices))
	}
	return attrs, nil
}
