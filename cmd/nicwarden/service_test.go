package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
)

func (h host) configure(t *testing.T, text string) string {
	t.Helper()
	path := string(h) + "/config.toml"
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func (r result) shows(t *testing.T, exit int, text string) {
	t.Helper()
	if r.exit != exit || !strings.Contains(r.stdout, text) {
		t.Errorf("got %+v, want exit %d and %q", r, exit, text)
	}
}

// await repeats a command until it prints text.
func (h host) await(t *testing.T, line, text string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if r := h.run(t.Context(), line); strings.Contains(r.stdout+r.stderr, text) {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("%s gives %+v, want %q", line, r, text)
		}
	}
}

func get(t *testing.T, method, url string) (status int, body string) {
	t.Helper()
	req, _ := http.NewRequestWithContext(t.Context(), method, url, nil)
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	text, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text)
}

func loopback(t *testing.T) {
	testns.Sh(t, "ip link set lo up")
	t.Cleanup(func() { testns.Sh(t, "ip link set lo down") })
}

func TestCheckConfig(t *testing.T) {
	h := newHost(t)
	h.run(t.Context(), "check-config "+h.configure(t, "[[nic]]\nmatch = 'eth*'")).shows(t, 0, "arms eth*, and observes nothing")
	h.run(t.Context(), "check-config "+h.configure(t, `drive = ["01:00.0=nw0"]
		[[nic]]
		match = "eth*"
		observe = true
		[[nic]]
		match = ["eth0", "nw0", "wan"]
		[[nic]]
		match = "eth1"
		observe = false`)).shows(t, 0, "arms wan, eth1, and observes eth*, eth0")
	h.run(t.Context(), "check-config "+h.configure(t, "\nobsreve = true")).refused(t, 1, `line 2: unknown key "obsreve"; did you mean "observe"?`)
	h.run(t.Context(), "check-config "+string(h)+"/none").refused(t, 1, "no such file")
	h.run(t.Context(), "man").shows(t, 0, `.SS check\-config`)
}

func TestReload(t *testing.T) {
	testns.Veth(t, "near")
	loopback(t)
	h := newHost(t)
	const near = "[[nic]]\nmatch = 'near'\n"
	defer h.serve(t, "run --config "+h.configure(t, near+"observe = true"))()
	reload := func(text string) {
		h.configure(t, text)
		if err := syscall.Kill(os.Getpid(), syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
	}
	h.run(t.Context(), "reset near").refused(t, 1, "observ")

	reload("listen = '127.0.0.1:9747'\n" + near + "pin.mtu = 1400")
	h.await(t, "get near", " pinned ")
	for bad, why := range map[string]string{"tx-stall = 5": "line 1: tx-stall", near + "pin.colour = 'red'": "colour"} {
		reload(bad)
		h.await(t, "status", why)
		h.run(t.Context(), "check").shows(t, 1, "the earlier config stays in force")
	}
	testns.Sh(t, "ip link set near mtu 1300")
	h.run(t.Context(), "reset near").shows(t, 0, "")
	testns.Sh(t, "grep -qx 1400 /sys/class/net/near/mtu")
	if status, body := get(t, "GET", "http://127.0.0.1:9747/healthz"); status != http.StatusOK {
		t.Errorf("got %d %s", status, body)
	}

	reload("[[nic]]\nmatch = 'near-f*'")
	h.await(t, "status", "near-far")
	h.await(t, "check", "OK - 1 of 1 NICs")
	if status, _ := get(t, "GET", "http://127.0.0.1:9747/healthz"); status != 0 {
		t.Error("it is still listening")
	}
}

func TestCheck(t *testing.T) {
	testns.Veth(t, "near")
	h := newHost(t)
	h.run(t.Context(), "check").shows(t, 3, "NICWARDEN UNKNOWN - no daemon")
	h.run(t.Context(), "check --npd").shows(t, 2, "no daemon")
	h.run(t.Context(), "check --npd --only lost").shows(t, 2, "no daemon")
	h.run(t.Context(), "check --only down").shows(t, 3, "lost or retired")
	defer h.serve(t, "run near")()
	h.await(t, "check", "NICWARDEN OK - 1 of 1 NICs are in service | nics=1 lost=0")
	h.run(t.Context(), "check --npd").shows(t, 0, "in service")
	h.run(t.Context(), "check other").shows(t, 3, "other")
	testns.Sh(t, "ip link set near-far down")
	h.await(t, "check", "WARNING - near ")
	h.run(t.Context(), "check --npd").shows(t, 1, "near ")
	h.run(t.Context(), "check --npd --only retired").shows(t, 0, "no NIC is retired")
}

func TestTheGroupOnlyReads(t *testing.T) {
	testns.Veth(t, "near")
	h := newHost(t)
	defer h.serve(t, "run near --group 65534")()
	h.runAsNobody(t, "status").shows(t, 0, "near")
	h.runAsNobody(t, "ereports --json").shows(t, 0, "")
	h.runAsNobody(t, "reset near").refused(t, 1, "only root")
}

func TestIdleAndOversizedClientsLockNobodyOut(t *testing.T) {
	testns.Veth(t, "near")
	loopback(t)
	h := newHost(t)
	defer h.serve(t, "run near --listen 127.0.0.1:9747")()
	for network, address := range map[string]string{"unix": string(h) + "/socket", "tcp": "127.0.0.1:9747"} {
		for range 200 {
			conn, err := net.Dial(network, address)
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = conn.Close() })
			fmt.Fprintln(conn, "GET / HTTP/1.1")
		}
	}
	h.run(t.Context(), "status").shows(t, 0, "near")
	if status, body := get(t, "GET", "http://127.0.0.1:9747/metrics"); !strings.Contains(body, `hw_name="near"`) {
		t.Errorf("got %d %s", status, body)
	}
	if status, _ := get(t, "GET", "http://127.0.0.1:9747/?nic="+strings.Repeat("x", 32<<10)); status != http.StatusRequestHeaderFieldsTooLarge {
		t.Errorf("a long request got %d", status)
	}
}

func TestPageOnlyShows(t *testing.T) {
	testns.Veth(t, "near")
	loopback(t)
	testns.Sh(t, "ip link set near name '<i>'")
	defer withHistory(t).serve(t, "run <i> --listen 127.0.0.1:9747")()
	for _, c := range []struct {
		method, path string
		status       int
		text         string
	}{
		{"GET", "/", 200, "&lt;i&gt;"},
		{"GET", "/?class=stall&since=4h", 200, "device.stall (fatal)"},
		{"GET", "/?since=%3Ci%3E", 400, "yesterday 14:30"},
		{"POST", "/", 405, ""},
		{"POST", "/reset", 404, ""},
	} {
		if status, body := get(t, c.method, "http://127.0.0.1:9747"+c.path); status != c.status || !strings.Contains(body, c.text) || strings.Contains(body, "<i>") {
			t.Errorf("%s %s: got %d\n%s", c.method, c.path, status, body)
		}
	}
}

func TestSystemdIsTold(t *testing.T) {
	testns.Veth(t, "near")
	h := newHost(t)
	systemd, err := net.ListenPacket("unixgram", string(h)+"/notify")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = systemd.Close() })
	t.Setenv("NOTIFY_SOCKET", string(h)+"/notify")
	t.Setenv("WATCHDOG_USEC", "3000000")
	defer h.serve(t, "run near")()
	_ = systemd.SetDeadline(time.Now().Add(time.Minute))
	for _, want := range []string{"READY=1", "WATCHDOG=1", "WATCHDOG=1"} {
		message := make([]byte, 64)
		if n, _, err := systemd.ReadFrom(message); err != nil || string(message[:n]) != want {
			t.Fatalf("got %q, %v; want %s", message[:n], err, want)
		}
	}
}
