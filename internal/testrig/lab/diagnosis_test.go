package lab_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/supervisor"
)

func (d *daemon) cases(nic string) []fma.Case {
	d.t.Helper()
	return decode[fma.Case](d.t, d.g.Sh("nicwarden faults --json "+nic))
}

func TestEightCuredHangsOpenOneCase(t *testing.T) {
	g := boot(t, with(lab.Vmxnet3))
	g.Sh(`printf '#!/bin/sh\ncut -d\\" -f4 >>/tmp/events\n' >/tmp/hook; chmod +x /tmp/hook`)
	d := start(t, g, "eth0 --hook /tmp/hook --retire")
	for range 8 {
		cure(t, d, lab.SurpriseReset)
	}
	before := d.cases("")
	if len(before) != 1 || before[0].Class != fma.DeviceUnstable || before[0].Outages != 8 || before[0].Retired {
		t.Fatalf("got %+v", before)
	}
	t.Log(g.Sh("nicwarden faults; nicwarden ereports --summary; nicwarden ereports -v -n1 -c stall"))
	eventually(t, "the hook", func() bool {
		return g.Sh("sort /tmp/events | uniq -c | xargs") == "1 case 8 lost 8 restored"
	})

	ping, killed := g.Ping(lab.Near(0)), time.Now()
	d.signal("KILL")
	g.Wait(d.exited)
	if offline := d.cases(""); len(offline) != 1 {
		t.Errorf("without a daemon: %+v", offline)
	}
	d = start(t, g, "eth0")
	if after := d.cases(""); len(after) != 1 || after[0].UUID != before[0].UUID || after[0].Errors != 8 {
		t.Errorf("after kill -9: %+v", after)
	}
	back(t, ping, killed)
	if h := history(decode[ereports.Ereport](t, g.Sh("nicwarden ereports --json --case "+before[0].UUID))); h.count(ereports.ServiceLost) != 8 || d.status("eth0").Resets != 0 {
		t.Errorf("the NIC was reset again, or the case has:%v", h)
	}
}

func TestErrorsThatNeedNoReset(t *testing.T) {
	g := boot(t, with(lab.E1000e, lab.Virtio))
	traffic(t, g, 0)
	const hang = `e1000e $addr eth0: Detected Hardware Unit Hang:`
	g.Sh(lab.Locate(0) + `echo on >/proc/sys/kernel/printk_devkmsg; echo "<3>` + hang + `" >/dev/kmsg`)
	d := start(t, g, "eth0 eth1")

	step(t, g, "old and forged lines of the kernel log are ignored", func(t *testing.T) {
		g.Sh(lab.Locate(0) + `for level in 0 3 11; do echo "<$level>` + hang + `" >/dev/kmsg; done; sleep 4; dmesg | grep -c 'Unit Hang' | grep -qx 4`)
		if h := d.news(); len(h) > 0 {
			t.Errorf("got:%v", h)
		}
	})
	step(t, g, "correctable errors open a case", func(t *testing.T) {
		var h history
		for want := 1; want <= 7; want++ {
			if cases := d.cases("eth0"); cases != nil {
				t.Fatalf("before error %d: %+v", want, cases)
			}
			g.Inject(0, lab.AERCorrectable)
			eventually(t, "the ereport", func() bool {
				h = append(h, d.news()...)
				return h.count(ereports.BusPrefix+"dl.btlp") == want
			})
		}
		if cases := d.cases("eth0"); len(cases) != 1 || cases[0].Class != fma.BusLink || slices.ContainsFunc(h, func(e ereports.Ereport) bool { return e.Fatal }) {
			t.Errorf("got %+v after:%v", cases, h)
		}
	})
	step(t, g, "a flapping link is degraded", func(*testing.T) {
		for range 5 {
			for _, state := range [][2]string{{"off", "0"}, {"on", "1"}} {
				g.Monitor("set_link nic1 " + state[0])
				g.Sh("until grep -q " + state[1] + " /sys/class/net/eth1/carrier; do sleep 0.05; done")
			}
		}
		d.await("eth1", supervisor.Degraded)
	})
	for _, nic := range []string{"eth0", "eth1"} {
		if s := d.status(nic); s.Resets != 0 {
			t.Errorf("status is %+v", s)
		}
	}
}

func TestResponses(t *testing.T) {
	g := boot(t, with(lab.E1000e, lab.Virtio))
	traffic(t, g, 0)
	g.Sh("ip route add default via 10.0.0.1; ip route add default via 10.0.1.1 metric 9")

	step(t, g, "the driver's own words are evidence", func(t *testing.T) {
		d := start(t, g, "eth0 --observe --state-dir /tmp/observer --tx-stall 7s")
		g.Inject(0, lab.TxEngineOff)
		var h history
		eventually(t, "the driver to cure it", func() bool {
			h = append(h, d.news()...)
			return h.count(ereports.ServiceRestored)+h.count(ereports.ServiceUnaffected) > 0
		})
		if !slices.ContainsFunc(h, func(e ereports.Ereport) bool {
			return e.Class == ereports.DeviceStall && strings.Contains(e.Evidence["message"]+e.Evidence["kernel_log"], "e1000e 0000:01:00.0 eth0: ")
		}) {
			t.Errorf("got %+v", []ereports.Ereport(h))
		}
		d.stop()
	})
	d := start(t, g, "eth0 eth1 --apply-cures --retire --serd-device 0/1h --case-lost 1s --highest-rung link")
	step(t, g, "the known cure is applied and pinned", func(t *testing.T) {
		cure(t, d, lab.TxEngineOff)
		for _, key := range []string{"tx_queue_0", "tx_packets", "pci", "driver_version", "firmware_version", "detected_ms"} {
			if evidence := d.status("eth0").LastFault.Evidence; evidence[key] == "" {
				t.Errorf("no %s in %v", key, evidence)
			}
		}
		eventually(t, "the cure", func() bool { return d.cases("eth0")[0].Pinned != nil })
		g.Sh("ethtool -k eth0 | grep -q 'tcp-segmentation-offload: off'; nicwarden get eth0 | grep -q 'tx-tcp-segmentation .*pinned'")
		g.Ping(lab.Near(0)).Stop()
	})
	step(t, g, "an incurable NIC is retired only while another path works", func(t *testing.T) {
		g.Inject(1, lab.DMAOff) // On virtio that takes a rebind, which is not allowed.
		eventually(t, "its retirement", func() bool { return d.status("eth1").Retired })
		g.Monitor("set_link nic0 off")
		eventually(t, "its reinstatement", func() bool { return !d.status("eth1").Retired })
	})
}
