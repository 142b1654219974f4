package nl

import (
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// NeighbourMessage returns a message about a neighbour or forwarding entry.
func NeighbourMessage(family uint8, index uint32, state uint16, flags uint8, attrs ...netlink.Attribute) Message {
	h := Header(unix.SizeofNdMsg, family, index)
	Native.PutUint16(h[8:], state)
	h[10] = flags
	return Message{h, attrs}
}

// NeighbourState returns an entry's NUD_ state.
func (m Message) NeighbourState() uint16 { return Native.Uint16(m.Header[8:]) }

// NeighbourFlags returns an entry's NTF_ flags.
func (m Message) NeighbourFlags() uint8 { return m.Header[10] }

// Neighbours returns an interface's neighbours in any of the given states, or
// with flags NTF_PROXY its proxy entries.
func (c *Conn) Neighbours(index uint32, states uint16, flags uint8) ([]Message, error) {
	request := NeighbourMessage(unix.AF_UNSPEC, 0, 0, flags, U32(unix.NDA_IFINDEX, index))
	return c.Dump(unix.RTM_GETNEIGH, request, func(h []byte) bool {
		return flags == unix.NTF_PROXY || Message{Header: h}.NeighbourState()&states != 0
	})
}
