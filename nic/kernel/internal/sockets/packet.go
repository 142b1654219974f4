package sockets

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// From linux/packet_diag.h and linux/xdp_diag.h, whose headers are laid out alike.
const (
	diagHeaderSize = 16

	packetShowMclist, packetDiagMclist = 0x2, 1
	packetShowFanout, packetDiagFanout = 0x8, 4
	xdpShowInfo, xdpDiagInfo           = 0x1, 1

	maxAddrLen = 32
	mclistSize = 12 + maxAddrLen
)

const (
	unbound    = -1   // the index of a packet socket whose interface has gone
	sockPacket = "10" // the obsolete type, which binds by name
)

// An endpoint is a packet or XDP socket, which the kernel lists with its interface.
type endpoint struct {
	kind        kind
	bound       int32
	protocol    uint16
	memberships map[uint32][]packetMembership // by interface, sorted
	fixed       bool                          // it cannot be bound again
}

// on reports whether the socket would lose something with the interface.
func (e endpoint) on(index uint32) bool {
	return e.bound == int32(index) || e.bound == 0 && len(e.memberships[index]) > 0
}

// A packetMembership is what PACKET_ADD_MEMBERSHIP asked for, and how often.
type packetMembership struct {
	Type    uint16 `json:"type"`
	Address []byte `json:"address,omitempty"`
	Count   uint32 `json:"count"`
}

var membershipNames = map[uint16]string{
	unix.PACKET_MR_MULTICAST: "multicast", unix.PACKET_MR_PROMISC: "promisc",
	unix.PACKET_MR_ALLMULTI: "allmulti", unix.PACKET_MR_UNICAST: "unicast",
}

func (m packetMembership) String() string {
	text := cmp.Or(membershipNames[m.Type], fmt.Sprintf("type %d", m.Type))
	if len(m.Address) > 0 {
		text += " " + net.HardwareAddr(m.Address).String()
	}
	if m.Count > 1 {
		text += fmt.Sprintf(" (%d times)", m.Count)
	}
	return text
}

func (m packetMembership) compare(o packetMembership) int {
	return cmp.Or(cmp.Compare(m.Type, o.Type), bytes.Compare(m.Address, o.Address))
}

func (m packetMembership) request(index uint32) string {
	b := nl.Native.AppendUint16(nl.Native.AppendUint16(nl.Words(index), m.Type), uint16(len(m.Address)))
	address := make([]byte, maxAddrLen)
	copy(address, m.Address)
	return string(b) + string(address)
}

// readPackets returns, by inode, the packet sockets that keep accepts. Asking for
// their memberships may load a module, so it is not done for none.
func readPackets(ctx context.Context, keep func(inode uint64, e endpoint) bool) (map[uint64]endpoint, error) {
	text, err := table("packet")
	all := parsePackets(text)
	maps.DeleteFunc(all, func(inode uint64, e endpoint) bool { return !keep(inode, e) })
	if err != nil || len(all) == 0 {
		return all, err
	}
	details, err := diag(ctx, unix.AF_PACKET, packetShowMclist|packetShowFanout)
	for inode, e := range all {
		attrs, listed := details[inode]
		if details != nil && !listed {
			delete(all, inode)
			continue
		}
		e.fixed = e.fixed || attrs.Has(packetDiagFanout) && e.bound != 0
		e.memberships = parseMclist(attrs.Bytes(packetDiagMclist))
		all[inode] = e
	}
	return all, err
}

func parseMclist(b []byte) map[uint32][]packetMembership {
	all := map[uint32][]packetMembership{}
	for ; len(b) >= mclistSize; b = b[mclistSize:] {
		index, size := nl.Word(b, 0), min(nl.Native.Uint16(b[10:]), maxAddrLen)
		all[index] = append(all[index], packetMembership{Type: nl.Native.Uint16(b[8:]), Address: b[12:][:size], Count: nl.Word(b, 1)})
	}
	for _, list := range all {
		slices.SortFunc(list, packetMembership.compare)
	}
	return all
}

// readXDP returns the bound XDP sockets, by inode.
func readXDP(ctx context.Context) (map[uint64]endpoint, error) {
	text, err := table("protocols")
	if err != nil || parseInUse(text, "XDP") == 0 {
		return nil, err
	}
	details, err := diag(ctx, unix.AF_XDP, xdpShowInfo)
	all := map[uint64]endpoint{}
	for inode, attrs := range details {
		all[inode] = endpoint{kind: kindXDP, bound: int32(nl.Word(attrs.Bytes(xdpDiagInfo), 0)), fixed: true}
	}
	return all, err
}

// diag dumps a family's sockets, by inode. It returns nil if the kernel will not tell.
func diag(ctx context.Context, family uint8, show uint32) (map[uint64]nl.Attrs, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c, err := netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	if err != nil {
		return nil, unlessRefused(err)
	}
	defer c.Close() //nolint:errcheck // Nothing was changed.
	replies, err := c.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.SOCK_DIAG_BY_FAMILY, Flags: netlink.Request | netlink.Dump},
		Data:   append([]byte{family, 0, 0, 0}, nl.Words(0, show, 0, 0)...),
	})
	if err != nil {
		return nil, unlessRefused(err)
	}
	all := map[uint64]nl.Attrs{}
	for _, m := range replies {
		if len(m.Data) >= diagHeaderSize {
			all[uint64(nl.Word(m.Data, 1))] = nl.Parse(m.Data[diagHeaderSize:])
		}
	}
	return all, nil
}

func unlessRefused(err error) error {
	for _, refusal := range []unix.Errno{unix.ENOENT, unix.EPROTONOSUPPORT, unix.EPERM, unix.EACCES} {
		if errors.Is(err, refusal) {
			return nil
		}
	}
	return fmt.Errorf("sock_diag: %w", err)
}

// repurposed reports whether the owner has bound a packet socket to anything
// but what was recorded, given the index that the interface has now.
func (r recipe) repurposed(now endpoint, index uint32) bool {
	if now.protocol != r.Protocol {
		return true
	}
	if r.Bound == 0 {
		return now.bound != 0
	}
	return now.bound != unbound && now.bound != int32(index)
}

// rebind gives a packet socket its memberships, then its interface. It leaves
// ENETDOWN pending, as after any link flap: that is the owner's to read.
func (r recipe) rebind(ctx context.Context, fd int, index uint32, now endpoint) error {
	name, err := unix.Getsockname(fd)
	if err != nil {
		return err
	}
	if link, ok := name.(*unix.SockaddrLinklayer); ok {
		now.bound = int32(link.Ifindex) // The table is older.
	}
	if r.repurposed(now, index) {
		return errLapsed
	}
	var errs []error
	for _, m := range r.Memberships {
		var have uint32
		if i, found := slices.BinarySearchFunc(now.memberships[index], m, packetMembership.compare); found {
			have = now.memberships[index][i].Count
		}
		for ; have < m.Count && ctx.Err() == nil; have++ {
			if err := unix.SetsockoptString(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, m.request(index)); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", m, err))
				break
			}
		}
	}
	if now.bound == unbound && ctx.Err() == nil {
		// With no protocol given, the socket keeps its own.
		errs = append(errs, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: int(index)}))
	}
	return errors.Join(append(errs, ctx.Err())...)
}
