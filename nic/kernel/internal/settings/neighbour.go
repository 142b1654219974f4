package settings

import (
	"net"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// An entry is one of the neighbour or forwarding tables.
type entry struct {
	Family uint8  `json:"family"`
	State  uint16 `json:"state"`
	Flags  uint8  `json:"flags"`
	Attrs  []byte `json:"attrs"`
}

func (t *target) addEntry(_ string, s nic.Setting) error {
	e, err := decode[entry](s)
	if err != nil {
		return err
	}
	attrs, flags := nl.Parse(e.Attrs), netlink.Create|netlink.Replace
	if e.Family == unix.AF_BRIDGE && attrs.Has(unix.NDA_DST) { // A tunnel floods to several.
		flags = netlink.Create | netlink.Append
	}
	return t.c.Do(unix.RTM_NEWNEIGH, flags, nl.NeighbourMessage(e.Family, t.Index(), e.State, e.Flags, attrs...))
}

const ndaProtocol = 12 // linux/neighbour.h

var neighbourSection = &section{
	keys: []string{"neighbour/"},
	read: func(t *target, out *found) error {
		permanent, err := t.c.Neighbours(t.Index(), unix.NUD_PERMANENT, 0)
		if err != nil {
			return err
		}
		proxies, err := t.c.Neighbours(t.Index(), 0, unix.NTF_PROXY)
		for _, m := range append(permanent, proxies...) {
			flags := m.NeighbourFlags() & (unix.NTF_PROXY | unix.NTF_ROUTER)
			key, value := "neighbour/"+ip(m.Attrs.Bytes(unix.NDA_DST)).String(), net.HardwareAddr(m.Attrs.Bytes(unix.NDA_LLADDR)).String()
			if flags&unix.NTF_PROXY != 0 {
				key, value = key+" proxy", "on"
			}
			out.Settings[key] = nic.Setting{Value: value,
				Data: encode(entry{m.Header[0], unix.NUD_PERMANENT, flags, m.Attrs.Only(unix.NDA_DST, unix.NDA_LLADDR, ndaProtocol).Encode()})}
		}
		return err
	},
	apply: func(t *target, c change) error { return c.each(t.addEntry) },
}
