package main

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// echo sends each datagram back, and prints its port. Like most servers it
// sets its socket up once, and never looks at the interface again.
func echo(args []string) error {
	flags := flag.NewFlagSet("echo", flag.ContinueOnError)
	port := flags.Int("port", 0, "port to listen on")
	device := flags.String("device", "", "interface to bind to, or to join the group on")
	group := flags.String("group", "", "multicast group to join")
	if err := flags.Parse(args); err != nil {
		return err
	}
	conn, err := listenUDP(&net.UDPAddr{IP: net.ParseIP(*group), Port: *port}, *device)
	if err != nil {
		return err
	}
	for buf := make([]byte, 1500); ; {
		n, from, err := conn.ReadFrom(buf)
		if err != nil {
			return err
		}
		fmt.Println(*port)
		_, _ = conn.WriteTo(buf[:n], from) // There is no route during a reset.
	}
}

func listenUDP(addr *net.UDPAddr, device string) (net.PacketConn, error) {
	if addr.IP.IsMulticast() {
		iface, err := net.InterfaceByName(device)
		if err != nil {
			return nil, err
		}
		return net.ListenMulticastUDP("udp4", iface, addr)
	}
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var bound error
		err := c.Control(func(fd uintptr) { bound = unix.BindToDevice(int(fd), device) })
		return errors.Join(err, bound)
	}}
	return config.ListenPacket(context.Background(), "udp4", addr.String())
}

// lldp prints the length of each LLDP frame that comes to an interface.
func lldp(args []string) error {
	iface, err := net.InterfaceByName(args[0])
	if err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
	if err != nil {
		return err
	}
	nearestBridge := unix.PacketMreq{Ifindex: int32(iface.Index), Type: unix.PACKET_MR_MULTICAST, Alen: 6, Address: [8]byte{0x01, 0x80, 0xc2, 0, 0, 0x0e}}
	if err := errors.Join(
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: iface.Index, Protocol: networkOrder(unix.ETH_P_LLDP)}),
		unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &nearestBridge),
	); err != nil {
		return err
	}
	for buf := make([]byte, 1500); ; {
		switch n, err := unix.Read(fd, buf); {
		case err == nil:
			fmt.Println(n)
		case !errors.Is(err, unix.ENETDOWN) && !errors.Is(err, unix.EINTR):
			return err
		}
	}
}

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}
