// Package integration tests the daemon in the lab against the programs that it
// meets in service. It is a module of its own, to keep them out of the product's.
package integration

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/internal/testrig/lab/rpc"
)

const deploy = "../../../deploy/"

// need returns a folder that the Makefile has prepared.
func need(t *testing.T, variable string) string {
	t.Helper()
	if os.Getenv(variable) == "" {
		t.Skip("use 'make integration'")
	}
	return os.Getenv(variable)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sh runs a script on this machine, with args as $1 and on.
func sh(t *testing.T, script string, args ...string) string {
	t.Helper()
	out, err := exec.Command("sh", append([]string{"-ec", script, "sh"}, args...)...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// eventually waits until check finds nothing wrong.
func eventually(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); ; time.Sleep(250 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

// A host is a guest on which the daemon logs to /tmp/log.
type host struct {
	*lab.Guest
	t *testing.T
}

// boot starts a guest that also has the files in dir/root.
func boot(t *testing.T, dir string, nics ...lab.Model) host {
	t.Helper()
	return bootMachine(t, dir, lab.Machine{NICs: nics})
}

func bootMachine(t *testing.T, dir string, m lab.Machine) host {
	t.Helper()
	image, err := lab.BuildImage(need(t, lab.ImageEnv), dir)
	must(t, err)
	h := host{lab.Boot(t, image, m), t}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(h.Try("cat /tmp/log").Stdout)
		}
	})
	return h
}

func (h host) await(script string) {
	h.t.Helper()
	eventually(h.t, func() error {
		if reply := h.Try(script); reply.Exit != 0 {
			return fmt.Errorf("%s: %+v", script, reply)
		}
		return nil
	})
}

func (h host) start(command string) (exited <-chan rpc.Reply) {
	h.t.Helper()
	exited = h.Start("echo $$ >/tmp/pid; exec env " + command + " 2>>/tmp/log")
	h.await("nicwarden get eth0")
	return exited
}

// outage breaks NIC i, and waits until the wire and the history show it back.
func (h host) outage(i int, f lab.Fault) {
	h.t.Helper()
	count := fmt.Sprintf("nicwarden ereports --json --class service.restored eth%d | wc -l", i)
	before := h.Sh(count)
	ping, injected := h.Ping(lab.Near(i)), time.Now()
	defer ping.Stop()
	h.Inject(i, f)
	h.await("[ $(" + count + ") -gt " + before + " ]")
	if outage, ok := ping.Outage(injected, 15*time.Second); !ok {
		h.t.Fatalf("no service after %v:\n%s", outage, strings.TrimSpace(h.Sh("nicwarden ereports")))
	}
}

// wire makes requests from the far end.
func (h host) wire() *http.Transport {
	return &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, address string) (conn net.Conn, _ error) {
		err := h.AtFarEnd(func() (err error) {
			conn, err = (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}}
}
