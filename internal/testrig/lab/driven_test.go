package lab_test

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/internal/testrig/lab/stream"
	"github.com/nicwarden/nicwarden/supervisor"
)

const (
	// slot is the address of NIC 0.
	slot = "0000:01:00.0"
	// killDriver is quicker than asking the daemon. The younger child is the spare.
	killDriver = "set -- $(cat /proc/$(cat /tmp/pid)/task/*/children); if [ $1 -gt ${2:-$1} ]; then shift; fi; kill -9 $1"
	// killAndAwait spares a driver that is being started: its death would fail the rung.
	killAndAwait = `cures() { grep -c service.restored /tmp/log; }; n=$(cures); ` + killDriver +
		`; for i in $(seq 100); do [ $(cures) = $n ] || break; sleep 0.2; done`
)

func isolated(models ...lab.Model) lab.Machine { return lab.Machine{NICs: models, IOMMU: true} }

// drive takes NIC 0 from Linux's driver, and gives nw0 its address.
func drive(t testing.TB, g *lab.Guest, args string) *daemon {
	t.Helper()
	g.Sh("ip addr flush dev eth0")
	d := start(t, g, "--drive "+slot+"=nw0 "+args)
	g.Sh("ip link set nw0 up; ip addr add 10.0.0.2/24 dev nw0")
	reaches(t, g, lab.Far(0))
	return d
}

func reaches(t testing.TB, g *lab.Guest, ping string) {
	t.Helper()
	eventually(t, "an answer to ping "+ping, func() bool { return g.Try("ping -c1 -W1 "+ping).Exit == 0 })
}

func (d *daemon) stats() map[string]uint64 {
	all := map[string]uint64{}
	for _, s := range decode[control.Statistic](d.t, d.g.Sh("nicwarden stats --json nw0")) {
		all[s.Name] = s.Value
	}
	return all
}

func (d *daemon) signalDriver(name string) {
	d.g.Sh(fmt.Sprintf("kill -%s %d", name, d.status("nw0").DriverPID))
}

// transfer checks a TCP stream from the guest, and then one to it. The guest
// runs meanwhile over and over during each.
func transfer(t *testing.T, g *lab.Guest, far string, length time.Duration, meanwhile string) {
	t.Helper()
	var l *net.TCPListener
	if err := g.AtFarEnd(func() error {
		listener, err := net.Listen("tcp", ":"+stream.Port)
		l, _ = listener.(*net.TCPListener)
		return err
	}); err != nil {
		t.Fatal(err)
	}
	defer l.Close() //nolint:errcheck // Only accepted from.
	for command, farEnd := range map[string]func(*net.TCPConn) (string, error){
		"upload":   stream.Take,
		"download": func(conn *net.TCPConn) (string, error) { return stream.Send(conn, length) },
	} {
		near := g.Start(fmt.Sprint("agent ", command, " ", far, " ", length))
		_ = l.SetDeadline(time.Now().Add(time.Minute))
		conn, err := l.AcceptTCP()
		if err != nil {
			t.Fatal(err)
		}
		// Only now: a SYN is repeated each second too, and could meet every outage.
		loop := g.Start("set +e; rm -f /tmp/enough; while [ ! -e /tmp/enough ]; do sleep 1 & " + meanwhile + "; wait; done")
		want, err := farEnd(conn)
		g.Sh("touch /tmp/enough")
		g.Wait(loop)
		if got := g.Wait(near); err != nil || got.Exit != 0 || strings.TrimSpace(got.Stdout) != want {
			t.Fatalf("%s: the guest has %+v, and the far end %q, %v", command, got, want, err)
		}
		t.Logf("%s: bytes and checksum %s", command, want)
	}
}

// A drivenFault is a way to break a driven NIC, with the end of the class that it should give.
type drivenFault struct {
	name   string
	inject func(d *daemon)
	cause  string
}

func injecting(f lab.Fault, cause string) drivenFault {
	return drivenFault{f.Name, func(d *daemon) { d.g.InjectInto(slot, f) }, cause}
}

func signalling(name, cause string) drivenFault {
	return drivenFault{"SIG" + name, func(d *daemon) { d.signalDriver(name) }, cause}
}

func drivenFaults(model lab.Model) []drivenFault {
	all := []drivenFault{signalling("KILL", "driver_exit"), signalling("STOP", "no_response"), injecting(lab.DMAOff, "disabled")}
	if model == lab.E100 {
		return append(all, injecting(lab.DumpAstray, "no_response"))
	}
	return append(all, injecting(lab.TxEngineOff, "inval_state"), injecting(lab.RxEngineOff, "inval_state"))
}

func TestDriven(t *testing.T) {
	needLab(t)
	t.Parallel()
	for _, model := range []lab.Model{lab.E1000e, lab.E100, lab.E1000} {
		t.Run(model.Name, func(t *testing.T) { testDriven(t, boot(t, isolated(model))) })
	}
}

func testDriven(t *testing.T, g *lab.Guest) {
	step(t, g, "contract", func(t *testing.T) {
		if out := g.Sh("ip addr flush dev eth0; driver.test -test.v -test.run ContractOnADevice -drive " + slot); !strings.Contains(out, "--- PASS") {
			t.Error(out)
		}
	})
	d := drive(t, g, "")
	g.Sh("ip route add default via 10.0.0.1; ip addr add fd00::2/64 dev nw0 nodad; ip link set nw0 mtu 1400")
	const host = "cat /sys/class/net/nw0/ifindex /sys/class/net/nw0/carrier_changes; ip -br addr show nw0; ip route; nicwarden get nw0 | grep mtu"
	before := g.Sh(host)

	step(t, g, "only an 82540's driver keeps the device open, for its ports", func(t *testing.T) {
		files := g.Sh(fmt.Sprintf("ls -l /proc/%d/fd", d.status("nw0").DriverPID))
		if strings.Contains(files, "vfio-device") != (g.NICs[0] == lab.E1000) {
			t.Error(files)
		}
	})
	step(t, g, "a flood is no fault", func(t *testing.T) {
		g.Sh(flood("nw0"))
		d.harmless(t)
	})
	step(t, g, "killed every second", func(t *testing.T) {
		counts := d.stats()
		var h history
		for round := 0; round < 3 && h.count(ereports.DriverExit) < 10; round++ {
			transfer(t, g, lab.Far(0), 6*time.Second, killAndAwait)
			d.await("nw0", supervisor.OK)
			h = append(h, d.news()...)
		}
		if h.count(ereports.DriverExit) < 10 || h.count(ereports.ServiceRestored) != h.count(ereports.DriverExit) {
			t.Errorf("want each of many deaths restored, got:%v", h)
		}
		for name, n := range d.stats() {
			if n < counts[name] {
				t.Errorf("%s went from %d to %d", name, counts[name], n)
			}
		}
		if diff := cmp.Diff(before, g.Sh(host)); diff != "" {
			t.Errorf("the interface changed (-before +after):\n%s", diff)
		}
	})

	ping := traffic(t, g, 0)
	for _, f := range drivenFaults(g.NICs[0]) {
		step(t, g, f.name, func(t *testing.T) {
			resets, injected := d.status("nw0").Resets, time.Now()
			f.inject(d)
			eventually(t, "a reset", func() bool { return d.status("nw0").Resets > resets })
			d.await("nw0", supervisor.OK)
			outage := back(t, ping, injected)
			cause, restored := d.news().incident(t)
			t.Logf("%s: outage %v, cured by %s", cause.Detail, outage, restored.Evidence["rungs"])
			if !strings.HasSuffix(string(cause.Class), f.cause) {
				t.Errorf("got %s, want %s", cause.Class, f.cause)
			}
			time.Sleep(1500 * time.Millisecond) // Else the next fault is a relapse.
		})
	}
	if g.NICs[0] == lab.E100 {
		step(t, g, lab.ReceiverAstray.Name, func(t *testing.T) {
			injected := time.Now()
			g.InjectInto(slot, lab.ReceiverAstray)
			outage := back(t, ping, injected)
			t.Logf("outage %v", outage)
			if outage < 200*time.Millisecond {
				t.Error("the fault had no effect")
			}
			d.await("nw0", supervisor.OK)
			if h := d.news(); h.count(ereports.ServiceLost) != 0 {
				t.Errorf("want no reset, got:%v", h)
			}
		})
		step(t, g, "the IOMMU's line is reported, and is evidence", func(t *testing.T) {
			time.Sleep(time.Second) // Else the line could be the last restart's.
			// A self-test, whose result goes to an address that is not mapped.
			g.Sh("devmem $(($(head -c18 /sys/bus/pci/devices/" + slot + "/resource) + 8)) 32 0x20000001")
			var h history
			eventually(t, "its ereport", func() bool { h = append(h, d.news()...); return h.count(ereports.BusDMAFault) > 0 })
			if h.count(ereports.ServiceLost) != 0 {
				t.Errorf("want no reset of a NIC that works on, got:%v", h)
			}
			resets := d.status("nw0").Resets
			d.signalDriver("KILL")
			eventually(t, "a reset", func() bool { return d.status("nw0").Resets > resets })
			d.await("nw0", supervisor.OK)
			if cause, _ := d.news().incident(t); !strings.Contains(cause.Evidence["kernel_log"], "fault addr 0x20000000") {
				t.Errorf("got %+v", cause)
			}
		})
	}
	ping.Stop()

	step(t, g, "a clean stop gives it back", func(t *testing.T) {
		d.stop()
		g.Sh(`[ ! -e /sys/class/net/nw0 ]; [ -z "$(pidof nicwarden-driver)" ]; ip link set eth0 up; ip addr add 10.0.0.2/24 dev eth0`)
		reaches(t, g, lab.Far(0))
	})
}
