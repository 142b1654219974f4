package managers

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/godbus/dbus/v5"
)

// A mock is a bus with NetworkManager and networkd on it, which know one link.
type mock struct {
	mu          sync.Mutex
	state       mockState // guarded by mu
	connections int       // guarded by mu
	requests    []string  // guarded by mu; the calls that change something
}

type mockState struct {
	mute     string // where it stops answering: "AUTH", or a method
	unknown  bool   // the link
	refuses  bool
	device   uint32
	uuid     string
	external bool
	setup    string
}

func (m *mock) set(s mockState) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = s
}

func (m *mock) seen() (state mockState, connections int, requests string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state, m.connections, strings.Join(m.requests, ", ")
}

func (h *host) serve(s mockState) *mock {
	dir, err := os.MkdirTemp("", "bus") // The test's own may be too long for a socket.
	h.must(err)
	h.Bus = dir + "/socket"
	l, err := net.Listen("unix", h.Bus)
	h.must(err)
	h.t.Cleanup(func() { _, _ = l.Close(), os.RemoveAll(dir) })
	m := &mock{state: s}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go m.talk(h.t, conn)
		}
	}()
	return m
}

func (m *mock) talk(t *testing.T, conn net.Conn) {
	defer conn.Close() //nolint:errcheck // The client has gone.
	m.mu.Lock()
	m.connections++
	m.mu.Unlock()
	in := bufio.NewReader(conn)
	for _, answer := range []string{"REJECTED EXTERNAL\r\n", "OK 0123\r\n", ""} {
		_, _ = in.ReadString('\n')
		if s, _, _ := m.seen(); s.mute == "AUTH" {
			_, _ = io.Copy(io.Discard, in)
		}
		_, _ = io.WriteString(conn, answer)
	}
	for call, err := dbus.DecodeMessage(in); err == nil; call, err = dbus.DecodeMessage(in) {
		method, _ := call.Headers[dbus.FieldMember].Value().(string)
		if method != "Hello" && call.Flags&dbus.FlagNoAutoStart == 0 {
			t.Errorf("%s may start a service", method)
		}
		if s, _, _ := m.seen(); s.mute == method {
			continue
		}
		body, failure := m.answer(method, call.Body)
		reply := dbus.Message{Type: dbus.TypeMethodReply, Body: body,
			Headers: map[dbus.HeaderField]dbus.Variant{dbus.FieldReplySerial: dbus.MakeVariant(call.Serial())}}
		if failure != "" {
			reply.Type, reply.Headers[dbus.FieldErrorName] = dbus.TypeError, dbus.MakeVariant(failure)
		} else if len(body) > 0 {
			reply.Headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(body...))
		}
		_ = reply.EncodeTo(conn, binary.LittleEndian)
	}
}

func (m *mock) answer(method string, args []any) (body []any, failure string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.state
	switch {
	case method == "Hello":
		return []any{":1.1"}, ""
	case method == "GetDeviceByIpIface" && s.unknown:
		return nil, nmService + ".UnknownDevice"
	case method == "GetDeviceByIpIface":
		return []any{dbus.ObjectPath("/device")}, ""
	case method == "GetLinkByIndex" && s.unknown:
		return nil, networkdService + ".NoSuchLink"
	case method == "GetLinkByIndex":
		return []any{"eth0", dbus.ObjectPath("/link")}, ""
	case method == "GetConnectionByUuid":
		return []any{dbus.ObjectPath("/" + args[0].(string))}, ""
	case method == "GetAll":
		active, flags := nmNone, uint32(0)
		if s.uuid != "" {
			active = "/active"
		}
		if s.external {
			flags = nmExternal
		}
		return []any{map[string]any{"State": s.device, "ActiveConnection": active, "Uuid": s.uuid, "Id": "up\x1blink",
			"StateFlags": flags, "AdministrativeState": s.setup}}, ""
	case method == "ActivateConnection":
		method = "activate " + string(args[0].(dbus.ObjectPath)) + " on " + string(args[1].(dbus.ObjectPath))
	}
	m.requests = append(m.requests, method)
	if s.refuses {
		return nil, nmService + ".Failed"
	}
	return nil, ""
}
