package settings

import (
	"errors"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/managers"
)

// Of struct nhmsg and struct nexthop_grp.
const (
	sizeofNhmsg      = 8
	nhProtocol       = 2
	sizeofGroupEntry = 8
)

type nexthop struct {
	Header []byte `json:"header"`
	Link   string `json:"link"`
	Attrs  []byte `json:"attrs"`
}

// nexthops returns the nexthop objects on the stack, then the groups with one of them.
func (t *target) nexthops() ([]nl.Message, error) {
	all, err := t.c.Dump(unix.RTM_GETNEXTHOP, nl.Message{Header: make([]byte, sizeofNhmsg)},
		func(h []byte) bool { return !managers.DaemonRoute(h[nhProtocol]) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil
	}
	// They go with the carrier, which a master loses with its last port.
	above, _ := t.above()
	var ours []nl.Message
	ids := map[uint32]bool{}
	for _, m := range all {
		if link := uint32(m.Attrs.Uint(unix.NHA_OIF)); t.holds(link) || slices.Contains(above, link) {
			ours, ids[uint32(m.Attrs.Uint(unix.NHA_ID))] = append(ours, m), true
		}
	}
	for _, m := range all {
		for member := range slices.Chunk(m.Attrs.Bytes(unix.NHA_GROUP), sizeofGroupEntry) {
			if ids[nl.Word(member, 0)] {
				ours = append(ours, m)
				break
			}
		}
	}
	return ours, err
}

var nexthopSection = &section{
	keys: []string{"nexthop/"},
	read: func(t *target, out *found) error {
		all, err := t.nexthops()
		for i, m := range all {
			n := nexthop{
				Header: append([]byte{m.Header[0], 0, m.Header[nhProtocol], 0}, nl.Words(nl.Word(m.Header, 1)&hopFlags)...),
				Attrs:  m.Attrs.Only(unix.NHA_ID, unix.NHA_GROUP, unix.NHA_GROUP_TYPE, unix.NHA_GATEWAY, unix.NHA_ENCAP_TYPE, unix.NHA_ENCAP).Encode(),
			}
			if m.Attrs.Has(unix.NHA_OIF) {
				if n.Link, err = t.NameOf(uint32(m.Attrs.Uint(unix.NHA_OIF))); err != nil {
					break
				}
			}
			out.Settings["nexthop/"+number(m.Attrs.Uint(unix.NHA_ID))] = nic.Setting{Value: "on", Data: encode(n), Order: i}
		}
		return err
	},
	apply: func(t *target, c change) error {
		return c.each(func(_ string, s nic.Setting) error {
			n, err := decode[nexthop](s)
			if err != nil {
				return err
			}
			m := nl.Message{Header: n.Header, Attrs: nl.Parse(n.Attrs)}
			// A group outlives a member, so it has to be replaced.
			flags := netlink.Create | netlink.Replace
			if !m.Attrs.Has(unix.NHA_GROUP) {
				index, err := t.IndexOf(n.Link)
				if err != nil {
					return err
				}
				m.Attrs, flags = append(m.Attrs, nl.U32(unix.NHA_OIF, index)), netlink.Create|netlink.Excl
			}
			return t.c.Do(unix.RTM_NEWNEXTHOP, flags, m)
		})
	},
}
