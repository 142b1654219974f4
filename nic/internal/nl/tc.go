package nl

import (
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/pkt_sched.h and linux/rtnetlink.h.
const (
	TCRoot    = 0xffffffff
	TCClsact  = 0xfffffff1
	TCIngress = 0xfffffff2
	TCEgress  = 0xfffffff3

	TCAKind    = 1
	TCAOptions = 2
	TCAStats   = 3
)

// TCMessage returns a traffic-control message.
func TCMessage(index, handle, parent, info uint32, attrs ...netlink.Attribute) Message {
	return Message{Words(0, index, handle, parent, info), attrs}
}

// Handle returns the handle of a qdisc, class or filter.
func (m Message) Handle() uint32 { return Word(m.Header, 2) }

// Parent returns the parent of a qdisc, class or filter.
func (m Message) Parent() uint32 { return Word(m.Header, 3) }

// Qdiscs returns the qdiscs of an interface.
func (c *Conn) Qdiscs(index uint32) ([]Message, error) {
	return c.Dump(unix.RTM_GETQDISC, TCMessage(0, 0, 0, 0), func(h []byte) bool { return Word(h, 1) == index })
}
