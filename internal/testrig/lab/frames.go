package lab

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// EtherType is that of the frames of a Tap: IEEE 802's second for local use.
const EtherType = "\x88\xb6"

// tapMAC is the source of those frames.
const tapMAC = "\x02\x00\x00\x00\x00\x01"

// A Tap sends and receives raw frames at the far end of a wire.
type Tap struct {
	g    *Guest
	file *os.File
}

// Tap opens one on NIC i's wire.
func (g *Guest) Tap(i int) *Tap {
	g.t.Helper()
	return g.tap(i, EtherType)
}

func (g *Guest) tap(i int, etherType string) *Tap {
	g.t.Helper()
	protocol := binary.NativeEndian.Uint16([]byte(etherType)) // in network order
	t := &Tap{g: g}
	must(g.t, g.ns.do(func() error {
		iface, err := net.InterfaceByName(fmt.Sprint("tap", i))
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		t.file = os.NewFile(uintptr(fd), iface.Name)
		return unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: iface.Index, Protocol: protocol})
	}))
	g.t.Cleanup(func() { _ = t.file.Close() })
	return t
}

// Send sends a frame to an address.
func (t *Tap) Send(to string, payload []byte) {
	t.g.t.Helper()
	t.send(to, EtherType+string(payload))
}

// send takes the frame from its type on.
func (t *Tap) send(to, rest string) {
	t.g.t.Helper()
	mac, err := net.ParseMAC(to)
	must(t.g.t, err)
	_, err = t.file.Write(append(mac, tapMAC+rest...))
	must(t.g.t, err)
}

// Receive returns the next frame of that type from the guest.
func (t *Tap) Receive() []byte {
	t.g.t.Helper()
	frame := make([]byte, 1<<16)
	must(t.g.t, t.file.SetReadDeadline(time.Now().Add(patience)))
	n, err := t.file.Read(frame)
	must(t.g.t, err)
	return frame[:n]
}
