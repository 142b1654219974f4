package probe

import (
	"encoding/binary"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

const (
	neighbourSolicitation  = 135
	neighbourAdvertisement = 136
	routerSolicitation     = 133
)

var be = binary.BigEndian

func frame(to, from net.HardwareAddr, tags []byte, etherType uint16, payload []byte) []byte {
	f := append(append(append(make([]byte, 0, 128), to...), from...), tags...)
	f = append(be.AppendUint16(f, etherType), payload...)
	return append(f, make([]byte, max(0, frames.Shortest+len(tags)-len(f)))...)
}

// question asks a neighbour for its address, as the kernel does to confirm one.
func (n *neighbour) question() []byte {
	if n.addr.Is4() {
		arp := []byte{0, 1, 8, 0, 6, 4, 0, 1}
		arp = append(append(arp, n.path.mac...), n.source.AsSlice()...)
		arp = append(append(arp, make([]byte, 6)...), n.addr.AsSlice()...)
		return frame(n.mac, n.path.mac, n.path.tags, unix.ETH_P_ARP, arp)
	}
	body := append([]byte{neighbourSolicitation, 0, 0, 0, 0, 0, 0, 0}, n.addr.AsSlice()...)
	body = append(append(body, 1, 1), n.path.mac...) // the source link-layer address option
	return frame(n.mac, n.path.mac, n.path.tags, unix.ETH_P_IPV6, icmp6(n.source, n.addr, body))
}

func icmp6(from, to netip.Addr, body []byte) []byte {
	packet := be.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(body)))
	packet = append(append(append(packet, unix.IPPROTO_ICMPV6, 255), from.AsSlice()...), to.AsSlice()...)
	const addresses, header = 8, 40
	packet = append(packet, body...)
	sum := uint32(len(body)) + unix.IPPROTO_ICMPV6
	for i := addresses; i < len(packet); i += 2 {
		sum += uint32(be.Uint16(packet[i:]))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	be.PutUint16(packet[header+2:], ^uint16(sum))
	return packet
}

// answerer returns who speaks in an ARP reply or a neighbour advertisement.
func answerer(packet []byte) netip.Addr {
	switch {
	case len(packet) >= 28 && string(packet[:8]) == "\x00\x01\x08\x00\x06\x04\x00\x02":
		return netip.AddrFrom4([4]byte(packet[14:]))
	case len(packet) >= 24 && packet[0] == neighbourAdvertisement:
		return netip.AddrFrom16([16]byte(packet[8:]))
	}
	return netip.Addr{}
}
