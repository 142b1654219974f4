package lab

import (
	"encoding/binary"
	"net"
	"time"
)

const (
	ipType  = "\x08\x00"
	anyType = "\x00\x03"

	vrrpGroup    = "01:00:5e:00:00:12"
	vrrpProtocol = 112
)

// Usurp plays a VRRP master of priority 200 on NIC i's wire, and keeps asking who
// has the floating address. Resigning returns how many frames from the guest
// answered or laid claim to it.
func (g *Guest) Usurp(i int, router uint8, floating string) (resign func() (claims int)) {
	g.t.Helper()
	tap, addr := g.tap(i, anyType), net.ParseIP(floating).To4()
	frames := [][]byte{frame(vrrpGroup, advertisement(net.ParseIP(Far(i)).To4(), router, addr)), frame(broadcast, arpProbe(floating))}
	stop := every(50*time.Millisecond, func(int) {
		for _, f := range frames {
			_, _ = tap.file.Write(f) // A peer that is not heard shows as claims.
		}
	})
	g.t.Cleanup(stop)
	counted := make(chan int, 1)
	go func() {
		claims := 0
		for f := make([]byte, 64); ; clear(f) {
			if _, err := tap.file.Read(f); err != nil {
				counted <- claims
				return
			}
			if net.HardwareAddr(f[6:12]).String() == MAC(i) && isClaim(f, addr) {
				claims++
			}
		}
	}()
	return func() int {
		stop()
		_ = tap.file.Close()
		return <-counted
	}
}

func isClaim(f []byte, addr net.IP) bool {
	const senderAt, protocolAt, priorityAt = 28, 23, 36
	switch string(f[12:14]) {
	case arpType:
		return addr.Equal(f[senderAt:][:net.IPv4len])
	case ipType:
		return f[protocolAt] == vrrpProtocol && f[priorityAt] != 0 // 0 resigns
	}
	return false
}

// advertisement is that of RFC 3768, from its frame's type on.
func advertisement(from net.IP, router uint8, addr net.IP) string {
	ip := append(append([]byte{0x45, 0, 0, 40, 0, 0, 0, 0, 255, vrrpProtocol, 0, 0}, from...), 224, 0, 0, 18)
	vrrp := append(append([]byte{0x21, router, 200, 1, 0, 1, 0, 0}, addr...), make([]byte, 8)...)
	binary.BigEndian.PutUint16(ip[10:], checksum(ip))
	binary.BigEndian.PutUint16(vrrp[6:], checksum(vrrp))
	return ipType + string(ip) + string(vrrp)
}

func checksum(b []byte) uint16 {
	sum := 0
	for ; len(b) > 0; b = b[2:] {
		sum += int(binary.BigEndian.Uint16(b))
	}
	return ^uint16(sum % 0xffff)
}

func frame(to, rest string) []byte {
	mac, _ := net.ParseMAC(to) // A constant.
	return append(mac, tapMAC+rest...)
}
