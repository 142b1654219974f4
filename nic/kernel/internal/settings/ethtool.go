package settings

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// A message is a pair of ethtool netlink messages, to get and to set.
type message struct {
	get, set uint8
	decode   func(reply nl.Attrs, out *found)
	// encode returns the attributes of one request, or none if there is nothing to do.
	encode func(c change, carrier bool) (nl.Attrs, error)
}

const ethtoolHeader = 1 // The same attribute in every message.

func (t *target) ethtool(command uint8, flags netlink.HeaderFlags, attrs nl.Attrs) (nl.Attrs, error) {
	const omitReply = 1 << 1
	header := nl.Attrs{nl.U32(unix.ETHTOOL_A_HEADER_DEV_INDEX, t.Index())}
	if flags&netlink.Acknowledge != 0 {
		header = append(header, nl.U32(unix.ETHTOOL_A_HEADER_FLAGS, omitReply))
	}
	return t.c.Generic("ethtool", command, flags, append(nl.Attrs{nl.Nest(ethtoolHeader, header...)}, attrs...))
}

func (m message) section(keys ...string) *section {
	return &section{
		keys: keys, onDevice: true, stacked: m.get == unix.ETHTOOL_MSG_FEATURES_GET,
		read: func(t *target, out *found) error {
			reply, err := t.ethtool(m.get, 0, nil)
			if err == nil {
				m.decode(reply, out)
			} else if errors.Is(err, unix.EOPNOTSUPP) {
				return nil
			}
			return err
		},
		apply: func(t *target, c change) error {
			attrs, err := m.encode(c, t.Flags&unix.IFF_LOWER_UP != 0)
			if err == nil && len(attrs) > 0 {
				_, err = t.ethtool(m.set, netlink.Acknowledge, attrs)
			}
			return wrap(strings.Join(c.keys, ", "), err)
		},
	}
}

// A field is one attribute of a message, as one setting.
type field struct {
	key  string
	attr uint16
	form form
	// limit is the attribute that holds its maximum; least is its minimum.
	limit uint16
	least uint64
}

type form int

const (
	numeric form = iota // 32 bits
	small               // 8 bits
	boolean             // 8 bits
	names               // a bit set
	secret              // bytes
)

func (f field) decode(reply nl.Attrs, out *found) {
	if !reply.Has(f.attr) {
		return
	}
	switch n := reply.Uint(f.attr); f.form {
	case numeric:
		p := nic.Property{Kind: nic.Number, Min: min(f.least, n), Max: math.MaxUint32}
		if f.limit != 0 {
			p.Max = reply.Uint(f.limit)
		}
		out.property(f.key, number(n), p)
	case small:
		out.value(f.key, number(n))
	case boolean:
		out.property(f.key, onOff(n != 0), nic.Switch(""))
	case names:
		on, _ := decodeBits(reply.Nested(f.attr))
		out.value(f.key, nic.JoinList(on))
	case secret:
		out.Settings[f.key] = nic.Setting{Value: "(secret)", Data: reply.Bytes(f.attr)}
	}
}

func (f field) encode(s nic.Setting) (netlink.Attribute, error) {
	switch f.form {
	case boolean:
		return nl.Raw(f.attr, []byte{byte(slices.Index([]string{"off", "on"}, s.Value))}), nil
	case names:
		return encodeBits(f.attr, nic.SplitList(s.Value), nil), nil
	case secret:
		return nl.Raw(f.attr, s.Data), nil
	}
	n, err := strconv.ParseUint(s.Value, 10, 32)
	if f.form == small {
		return nl.Raw(f.attr, []byte{byte(n)}), err
	}
	return nl.U32(f.attr, uint32(n)), err
}

// fields returns a message that sets only what differs, since drivers refuse a
// request that so much as names what they lack.
func fields(get, set uint8, all ...field) message {
	return message{get: get, set: set,
		decode: func(reply nl.Attrs, out *found) {
			for _, f := range all {
				f.decode(reply, out)
			}
		},
		encode: func(c change, _ bool) (attrs nl.Attrs, err error) {
			for _, f := range all {
				if slices.Contains(c.keys, f.key) {
					a, err := f.encode(c.want[f.key])
					if err != nil {
						return nil, err
					}
					attrs = append(attrs, a)
				}
			}
			return attrs, nil
		},
	}
}

// decodeBits returns the names of a bit set's bits that are on, and of those
// that it could hold, if it says.
func decodeBits(set nl.Attrs) (on, possible []string) {
	list := set.Has(unix.ETHTOOL_A_BITSET_NOMASK)
	for _, a := range set.Nested(unix.ETHTOOL_A_BITSET_BITS) {
		bit := nl.Parse(a.Data)
		name := bit.Text(unix.ETHTOOL_A_BITSET_BIT_NAME)
		if name == "" {
			continue
		}
		if !list {
			possible = append(possible, name)
		}
		if list || bit.Has(unix.ETHTOOL_A_BITSET_BIT_VALUE) {
			on = append(on, name)
		}
	}
	return on, possible
}

// encodeBits turns on some bits, and turns off the others among mask, or with
// no mask all others.
func encodeBits(attr uint16, on, mask []string) netlink.Attribute {
	var set, bits nl.Attrs
	if mask == nil {
		set, mask = nl.Attrs{nl.Raw(unix.ETHTOOL_A_BITSET_NOMASK, nil)}, on
	}
	for _, name := range mask {
		bit := nl.Attrs{nl.Text(unix.ETHTOOL_A_BITSET_BIT_NAME, name)}
		if slices.Contains(on, name) {
			bit = append(bit, nl.Raw(unix.ETHTOOL_A_BITSET_BIT_VALUE, nil))
		}
		bits = append(bits, nl.Nest(unix.ETHTOOL_A_BITSET_BITS_BIT, bit...))
	}
	return nl.Nest(attr, append(set, nl.Nest(unix.ETHTOOL_A_BITSET_BITS, bits...))...)
}

// switches returns a message whose bit set holds one setting for each bit.
func switches(get, set uint8, prefix string, attr uint16, possible func(reply nl.Attrs) []string) message {
	return message{get: get, set: set,
		decode: func(reply nl.Attrs, out *found) {
			on, _ := decodeBits(reply.Nested(attr))
			for _, name := range possible(reply) {
				out.property(prefix+name, onOff(slices.Contains(on, name)), nic.Switch(""))
			}
		},
		encode: func(c change, _ bool) (nl.Attrs, error) {
			var on, mask []string
			for _, key := range c.keys {
				if _, offered := c.have.Settings[key]; !offered {
					continue // One unknown name would fail them all.
				}
				name := strings.TrimPrefix(key, prefix)
				mask = append(mask, name)
				if c.want[key].Value == "on" {
					on = append(on, name)
				}
			}
			if mask == nil {
				return nil, errors.New("the driver does not offer it")
			}
			return nl.Attrs{encodeBits(attr, on, mask)}, nil
		},
	}
}
