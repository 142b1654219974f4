package sockets

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
)

const (
	ownerEnv = "NICWARDEN_SOCKET_OWNER"
	ownerFD  = 3

	oldIndex, newIndex, otherIndex = 50, 60, 70

	testPort, testProtocol = 5000, 0x88b5
)

var ip = netip.MustParseAddr

func TestMain(m *testing.M) {
	if os.Getenv(ownerEnv) != "" {
		serve()
		return
	}
	testns.Main(m)
}

// serve is the process that owns a socket. It answers each line of its input.
func serve() {
	_ = os.WriteFile("/proc/self/comm", []byte("own\x1b/er) 1"), 0)
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		var answer []string
		var err error
		switch in.Text() {
		case "receive":
			b := make([]byte, 2048)
			for range 100 {
				if n, _, err := unix.Recvfrom(ownerFD, b, unix.MSG_DONTWAIT); err == nil {
					answer = append(answer, string(b[:n]))
				}
			}
		case "flags":
			var flags int
			flags, err = unix.FcntlInt(ownerFD, unix.F_GETFL, 0)
			answer = append(answer, fmt.Sprint(flags))
		case "drop root":
			// Dumpable, as after an exec, its files in /proc are the new user's.
			err = errors.Join(syscall.Setuid(65534), unix.Prctl(unix.PR_SET_DUMPABLE, 1, 0, 0, 0))
		case "close":
			err = unix.Close(ownerFD)
		case "reuse":
			fd, _ := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
			err = unix.Dup3(fd, ownerFD, 0)
		case "bind elsewhere":
			if unix.Bind(ownerFD, &unix.SockaddrLinklayer{Ifindex: otherIndex}) != nil {
				err = unix.SetsockoptInt(ownerFD, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, otherIndex)
			}
		}
		if err != nil {
			answer = []string{"failed:", err.Error()}
		}
		fmt.Println(strings.Join(answer, " "))
	}
}

type owner struct {
	t   *testing.T
	cmd *exec.Cmd
	in  io.WriteCloser
	out *bufio.Scanner
}

// give hands a socket over to a new process.
func give(t *testing.T, fd int) *owner {
	t.Helper()
	f := os.NewFile(uintptr(fd), "socket")
	o := &owner{t: t, cmd: exec.Command("/proc/self/exe")}
	o.cmd.Env, o.cmd.ExtraFiles = append(os.Environ(), ownerEnv+"=1"), []*os.File{f}
	o.in, _ = o.cmd.StdinPipe()
	out, _ := o.cmd.StdoutPipe()
	o.out = bufio.NewScanner(out)
	must(t, o.cmd.Start())
	must(t, f.Close())
	t.Cleanup(o.exit)
	o.do("start")
	return o
}

func (o *owner) exit() {
	_ = o.in.Close()
	_ = o.cmd.Wait()
}

func (o *owner) do(command string) string {
	o.t.Helper()
	fmt.Fprintln(o.in, command)
	if !o.out.Scan() || strings.HasPrefix(o.out.Text(), "failed:") {
		o.t.Fatalf("%s: %q", command, o.out.Text())
	}
	return o.out.Text()
}

// hears fails unless just these payloads have arrived since the last call.
func (o *owner) hears(want ...string) {
	o.t.Helper()
	var got []string
	for range 50 {
		time.Sleep(10 * time.Millisecond)
		got = append(got, strings.Fields(o.do("receive"))...)
		if len(got) >= len(want) {
			break
		}
	}
	if !slices.Equal(got, want) {
		o.t.Errorf("heard %q, want %q", got, want)
	}
}

// key returns the owner's one key among the settings, or "".
func (o *owner) key(settings nic.Settings) string {
	for key := range settings {
		if strings.Contains(key, fmt.Sprintf("[%d]", o.cmd.Process.Pid)) {
			return key
		}
	}
	return ""
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// plug makes an interface, whose far end has the next index.
func plug(t *testing.T, index uint32) {
	t.Helper()
	testns.Sh(t, fmt.Sprintf(`ip link add far%[1]d index %[2]d up type veth peer name nic%[1]d index %[1]d
		ip link set nic%[1]d up; ip addr add 192.0.2.%[1]d/24 dev nic%[1]d
		echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter; echo 0 >/proc/sys/net/ipv4/conf/nic%[1]d/rp_filter
		for i in $(seq 200); do ip link show far%[1]d | grep -q 'state UP' && break; sleep 0.01; done`, index, index+1))
	t.Cleanup(func() { unplug(t, index) })
}

func unplug(t *testing.T, index uint32) {
	t.Helper()
	testns.Sh(t, fmt.Sprintf("ip link del nic%d || true", index))
}

func open(t *testing.T, family int) int {
	t.Helper()
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	return fd
}

func wire(n uint16) uint16 { return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n)) }

func packetSocket(t *testing.T, bound, index int, memberships ...unix.PacketMreq) int {
	t.Helper()
	fd := open(t, unix.AF_PACKET)
	must(t, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: bound, Protocol: wire(testProtocol)}))
	for _, m := range memberships {
		m.Ifindex = int32(index)
		must(t, unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &m))
	}
	return fd
}

// listener returns a socket that hears only the groups that it has joined itself.
func listener(t *testing.T, family int, index uint32, group string, f sourceFilter) int {
	t.Helper()
	fd := open(t, family)
	must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	must(t, unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_MULTICAST_ALL, 0))
	if family == unix.AF_INET {
		must(t, unix.Bind(fd, &unix.SockaddrInet4{Port: testPort}))
	} else {
		must(t, unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_MULTICAST_ALL, 0))
		must(t, unix.Bind(fd, &unix.SockaddrInet6{Port: testPort}))
	}
	must(t, join(fd, index, ip(group), f))
	return fd
}

func sendFrame(t *testing.T, index uint32, protocol uint16, payload []byte) {
	t.Helper()
	fd := open(t, unix.AF_PACKET)
	defer closeFD(fd)
	to := &unix.SockaddrLinklayer{Ifindex: int(index + 1), Protocol: wire(protocol), Halen: 6, Addr: [8]byte{1, 0, 0x5e, 0, 0, 1}}
	must(t, unix.Sendto(fd, payload, 0, to))
}

func checksum(b []byte) uint16 {
	var sum uint32
	for i, c := range b {
		sum += uint32(c) << (8 - i%2*8)
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum + sum>>16)
}

// sendDatagram sends to a group from the far end. The payload is the source.
func sendDatagram(t *testing.T, index uint32, source, group string) {
	t.Helper()
	size := byte(8 + len(source))
	addresses := slices.Concat(ip(source).AsSlice(), ip(group).AsSlice())
	udp := append([]byte{0, 9, testPort >> 8, testPort & 0xff, 0, size, 0, 0}, source...)
	binary.BigEndian.PutUint16(udp[6:], checksum(slices.Concat(addresses, []byte{0, unix.IPPROTO_UDP, 0, size}, udp)))
	if ip(group).Is6() {
		sendFrame(t, index, unix.ETH_P_IPV6, slices.Concat([]byte{0x60, 0, 0, 0, 0, size, unix.IPPROTO_UDP, 1}, addresses, udp))
		return
	}
	header := append([]byte{0x45, 0, 0, 20 + size, 0, 0, 0, 0, 1, unix.IPPROTO_UDP, 0, 0}, addresses...)
	binary.BigEndian.PutUint16(header[10:], checksum(header))
	sendFrame(t, index, unix.ETH_P_IP, slices.Concat(header, udp))
}

func read(t *testing.T, s *Scanner, index uint32, known nic.Settings) nic.Settings {
	t.Helper()
	all, err := s.Read(t.Context(), []uint32{index}, map[uint32]nic.Settings{index: known})
	must(t, err)
	return all[index]
}
