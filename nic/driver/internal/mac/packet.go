package mac

import (
	"encoding/binary"
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

// Places in the headers of IP, TCP and UDP.
const (
	ipv4Header, ipv6Header, tcpHeader = 20, 40, 20

	ipv4Length, ipv4ID, ipv4Fragment, ipv4Protocol, ipv4Sum, ipv4Addresses = 2, 4, 6, 9, 10, 12
	ipv6Length, ipv6Next, ipv6Addresses                                    = 4, 6, 8
	tcpSequence, tcpAck, tcpOffset, tcpFlags, tcpWindow, tcpSum            = 4, 8, 12, 13, 14, 16
	udpSum                                                                 = 6

	dontFragment                       = 0x4000
	flagFIN, flagPSH, flagACK, flagCWR = 0x01, 0x08, 0x10, 0x80
)

// A virtio_net_hdr precedes each of the TAP's frames.
const (
	virtioHeader                                                = 10
	virtioType, virtioHeaders, virtioMSS, virtioStart, virtioAt = 1, 2, 4, 6, 8
)

// A layout says where the parts of an IP frame are.
type layout struct {
	ip, next, end int // next follows the IP header; end precedes any padding
	v6            bool
	protocol      byte // 0 for a fragment
}

// parse reports false for anything but IP, under at most two tags.
func parse(frame []byte) (l layout, ok bool) {
	var kind uint16
	for l.ip = frames.EthernetHeader; ; l.ip += frames.Tag {
		if len(frame) < l.ip+ipv4Header || l.ip > frames.EthernetHeader+2*frames.Tag {
			return l, false
		}
		kind = be.Uint16(frame[l.ip-2:])
		if kind != unix.ETH_P_8021Q && kind != unix.ETH_P_8021AD {
			break
		}
	}
	switch ip := frame[l.ip:]; {
	case kind == unix.ETH_P_IP && ip[0]>>4 == 4:
		l.next, l.end = l.ip+4*int(ip[0]&0xf), l.ip+int(be.Uint16(ip[ipv4Length:]))
		if be.Uint16(ip[ipv4Fragment:])&^dontFragment == 0 {
			l.protocol = ip[ipv4Protocol]
		}
	case kind == unix.ETH_P_IPV6 && ip[0]>>4 == 6:
		l.next, l.v6, l.protocol = l.ip+ipv6Header, true, ip[ipv6Next]
		l.end = l.next + int(be.Uint16(ip[ipv6Length:]))
	}
	return l, l.next >= l.ip+ipv4Header && l.next <= l.end && l.end <= len(frame)
}

// payloadOf returns where a TCP header that starts at tcp ends, or 0 if it is malformed.
func payloadOf(frame []byte, tcp int) int {
	if tcp+tcpHeader > len(frame) {
		return 0
	}
	payload := tcp + 4*int(frame[tcp+tcpOffset]>>4)
	if payload < tcp+tcpHeader || payload > len(frame) {
		return 0
	}
	return payload
}

// sum returns the ones' complement sum of b and seed, as RFC 1071 defines it.
func sum(b []byte, seed uint32) uint16 {
	const low = 0xffffffff
	var s uint64
	for ; len(b) >= 32; b = b[32:] {
		w, x, y, z := le.Uint64(b), le.Uint64(b[8:]), le.Uint64(b[16:]), le.Uint64(b[24:])
		s += w&low + w>>32 + x&low + x>>32 + y&low + y>>32 + z&low + z>>32
	}
	for ; len(b) >= 2; b = b[2:] {
		s += uint64(le.Uint16(b))
	}
	if len(b) == 1 {
		s += uint64(b[0])
	}
	return fold(uint64(bits.ReverseBytes16(fold(s))) + uint64(seed))
}

func fold(s uint64) uint16 {
	for s > 0xffff {
		s = s&0xffff + s>>16
	}
	return uint16(s)
}

// pseudo returns the sum of TCP's pseudo-header, for a segment of that length.
func (l layout) pseudo(frame []byte, length int) uint16 {
	addresses := frame[l.ip+ipv4Addresses : l.ip+ipv4Header]
	if l.v6 {
		addresses = frame[l.ip+ipv6Addresses : l.next]
	}
	return sum(addresses, uint32(length)+unix.IPPROTO_TCP)
}

// setLength makes the IP header that of a frame of the given length.
func (l layout) setLength(frame []byte, length int) {
	ip := frame[l.ip:l.next]
	if l.v6 {
		be.PutUint16(ip[ipv6Length:], uint16(length-l.next))
		return
	}
	be.PutUint16(ip[ipv4Length:], uint16(length-l.ip))
	be.PutUint16(ip[ipv4Sum:], 0)
	be.PutUint16(ip[ipv4Sum:], ^sum(ip, 0))
}
