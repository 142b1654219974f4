package lab_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/supervisor"
)

// arm64Matrix has a row for each rung that the matrix uses.
var arm64Matrix = []row{
	{lab.Virtio, lab.DMAOff, ereports.BusDisabled, "rebind"},
	{lab.E1000e, lab.TxEngineOff, ereports.DeviceStall, "link"},
	{lab.Virtio, lab.SurpriseReset, ereports.DeviceInvalidState, "remove"},
	{lab.E1000e, lab.DMAOff, ereports.BusDisabled, "mend"},
}

func bootARM64(t *testing.T, m lab.Machine) *lab.Guest {
	t.Helper()
	base, dir := os.Getenv("NICWARDEN_ARM64"), t.TempDir()
	if base == "" {
		t.Skip("the arm64 guest did not run: use 'make arm64'")
	}
	if err := os.CopyFS(dir+"/root/dist", os.DirFS(os.Getenv("NICWARDEN_DIST"))); err != nil {
		t.Fatal(err)
	}
	img, err := lab.BuildARM64(base, dir)
	if err != nil {
		t.Fatal(err)
	}
	return lab.Boot(t, img, m)
}

func TestARM64(t *testing.T) {
	g := bootARM64(t, with(lab.Virtio, lab.E1000e))
	t.Log(g.Sh("dpkg -i /dist/*_arm64.deb; [ -s /etc/nicwarden/config.toml ]; uname -mr; nicwarden version; nicwarden doctor | grep 'Verdict: fit'"))
	g.Sh("modprobe 8021q" + ordinary)
	pings := []*lab.Ping{traffic(t, g, 0), traffic(t, g, 1)}
	d := start(t, g, "eth0 eth1")

	step(t, g, "the kernel watches between samples", func(t *testing.T) {
		for _, nic := range []string{"eth0", "eth1"} {
			eventually(t, "the BPF timer", func() bool { s := d.status(nic); return s.Sampling == "bpf-timer" && s.SamplingNote == "" })
			if text := g.Sh("nicwarden status " + nic); !strings.Contains(text, "bpf-timer") {
				t.Errorf("status does not name the sampling:\n%s", text)
			}
		}
	})
	step(t, g, "only a part of the program is locked", func(t *testing.T) {
		var mapped, locked int
		sizes := g.Sh(`awk '/^[0-9a-f]+-/ {own = /nicwarden$/} own && /^Size:/ {mapped += $2} /^VmLck:/ {locked = $2} END {print mapped, locked}' \
			/proc/$(cat /tmp/pid)/smaps /proc/$(cat /tmp/pid)/status`)
		if _, err := fmt.Sscan(sizes, &mapped, &locked); err != nil || locked < mapped/2 || locked > mapped*9/10 {
			t.Errorf("want from half to nine tenths, got %q: %v", sizes, err)
		}
		t.Logf("%d of %d KiB", locked, mapped)
		// The runtime is the check on which part.
		if said := g.Sh("/resident.test -test.v"); strings.Contains(said, "SKIP") {
			t.Error(said)
		}
	})
	const settings = "ip -o -d link; ip -o addr show scope global; ip route"
	for _, r := range arm64Matrix {
		step(t, g, r.name(), func(t *testing.T) {
			i := slices.Index(g.NICs, r.model)
			before, injected := g.Sh(settings), time.Now()
			g.Inject(i, r.fault)
			back(t, pings[i], time.Now())
			var h history
			eventually(t, "service to be restored", func() bool {
				h = append(h, d.news()...)
				return h.holds(ereports.ServiceRestored)
			})
			t.Logf("outage %v", back(t, pings[i], injected))
			d.await(g.Interface(i), supervisor.OK)
			r.want(t, outcome{history: h, sameIndex: true})
			if diff := cmp.Diff(before, g.Sh(settings)); diff != "" {
				t.Errorf("the settings changed (-before +after):\n%s", diff)
			}
		})
	}
	d.stop()
	g.Sh("dpkg --purge nicwarden; [ ! -e /usr/bin/nicwarden ]; [ ! -e /etc/nicwarden ]")
}
