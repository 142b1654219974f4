package probe

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// The sockets hear every interface. Without filters, each NIC would read the
// answers to all others.

func arpAnswers(from []netip.Addr) []unix.SockFilter {
	const operation, reply, sender = 6, 2, 14
	return append([]unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: operation},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: reply, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K},
	}, endingAs(from, sender, 28)...)
}

func ndAnswers(from []netip.Addr) []unix.SockFilter {
	const targetTail = 20
	return endingAs(from, targetTail, 32)
}

// endingAs keeps size bytes of a packet whose word at offset ends one of addrs.
func endingAs(addrs []netip.Addr, offset, size uint32) []unix.SockFilter {
	program := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offset}}
	for i, addr := range addrs {
		bytes := addr.As16()
		program = append(program, unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: be.Uint32(bytes[12:]), Jt: uint8(len(addrs) - i)})
	}
	return append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: size})
}

func (s socket) filter(program []unix.SockFilter) error {
	if s == 0 {
		return nil
	}
	return unix.SetsockoptSockFprog(int(s), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}
