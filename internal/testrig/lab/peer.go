package lab

import (
	"encoding/binary"
	"net"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

const (
	broadcast = "ff:ff:ff:ff:ff:ff"
	lldpGroup = "01:80:c2:00:00:0e"

	arpType  = "\x08\x06"
	vlanType = "\x81\x00"
	lldpType = "\x88\xcc"
)

// FarDaemon runs a program at the far end of the wires until the test ends.
func (g *Guest) FarDaemon(name string, args ...string) {
	g.t.Helper()
	t, cmd := g.t, exec.Command(name, args...)
	var output strings.Builder
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, g.ns.do(cmd.Start))
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("%v:\n%s", cmd, &output)
		}
	})
}

// SendLLDP announces a switch port.
func (t *Tap) SendLLDP() {
	t.g.t.Helper()
	const chassis, port, ttl, end = "\x02\x07\x04" + tapMAC, "\x04\x05\x05swp1", "\x06\x02\x00\x78", "\x00\x00"
	t.send(lldpGroup, lldpType+chassis+port+ttl+end)
}

// SendARP broadcasts a probe for an address. It teaches the guest no neighbour.
func (t *Tap) SendARP(addr string) {
	t.g.t.Helper()
	t.send(broadcast, arpProbe(addr))
}

func arpProbe(addr string) string {
	const request = "\x00\x01\x08\x00\x06\x04\x00\x01"
	noSenderIP, noTargetMAC := string(make([]byte, 4)), string(make([]byte, 6))
	return arpType + request + tapMAC + noSenderIP + noTargetMAC + string(net.ParseIP(addr).To4())
}

// AnswersOnVLAN reports whether an address on NIC i's wire answers ARP with that
// tag within a second. The far end's kernel need not have VLANs.
func (g *Guest) AnswersOnVLAN(i int, vlan uint16, addr string) bool {
	g.t.Helper()
	const senderIP = 28 // its offset in a frame, whose tag the kernel takes off
	tap := g.tap(i, arpType)
	defer func() { _ = tap.file.Close() }()
	tap.send(broadcast, vlanType+string(binary.BigEndian.AppendUint16(nil, vlan))+arpProbe(addr))
	must(g.t, tap.file.SetReadDeadline(time.Now().Add(time.Second)))
	for frame := make([]byte, senderIP+net.IPv4len); ; {
		if _, err := tap.file.Read(frame); err != nil {
			return false
		}
		if net.IP(frame[senderIP:]).String() == addr {
			return true
		}
	}
}
