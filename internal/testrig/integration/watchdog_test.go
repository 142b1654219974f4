package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

const (
	// health prints the status line and the body.
	health = `printf 'GET /healthz HTTP/1.0\r\n\r\n' | nc -w 10 127.0.0.1 9465 | sed -n '1p;$p'`
	// unit prints a property of the daemon's.
	unit = "systemctl show nicwarden -P "
)

// underTheUnit boots systemd with the shipped unit, and the build with failpoints as its program.
func underTheUnit(t *testing.T, nics ...lab.Model) host {
	t.Helper()
	need(t, lab.ImageEnv)
	dir := t.TempDir()
	sh(t, `install -D -m 644 -t "$1"/usr/lib/systemd/system "$(find "$2" -name nicwarden.service)"`, dir+"/root", deploy)
	sh(t, withSystemd, dir+"/root")
	h := boot(t, dir, nics...)
	h.Sh(`mkdir -p /usr/bin /etc/default /etc/nicwarden; ip link set lo up
		cp /bin/nicwarden-failpoints /usr/bin/nicwarden
		printf 'listen = "127.0.0.1:9465"\n[[nic]]\nmatch = "eth0"\n' >/etc/nicwarden/config.toml`)
	return h
}

func TestSystemdRestartsAStuckLoop(t *testing.T) {
	t.Parallel()
	h := underTheUnit(t, lab.Virtio, lab.Virtio)
	// Only the first daemon hangs. The pause before the next shows what the first has left.
	h.Sh(`printf '[[nic]]\nmatch = "eth1"\n' >>/etc/nicwarden/config.toml
		printf '[Service]\nRestartSec=10\n' >/etc/systemd/system/nicwarden.service.d/pause.conf; systemctl daemon-reload
		echo NICWARDEN_FAILPOINT=hang:lost-posted >/etc/default/nicwarden; systemctl start nicwarden; rm /etc/default/nicwarden`)
	h.await("nicwarden get eth0; nicwarden get eth1")
	if got := h.Sh(health); !strings.Contains(got, " 200 ") {
		t.Fatalf("a sound daemon says %q", got)
	}

	// eth0 is dead. eth1 works, so that only drop-mode keeps it from the wire.
	h.Inject(0, lab.DMAOff)
	h.Start("nicwarden reset eth1")
	h.await("[ $(" + health + " | grep -c ' 503 \\|eth0 eth1') = 2 ]")
	if said := h.Try("nicwarden status").Stderr; !strings.Contains(said, "the supervision of eth0 has stopped") {
		t.Errorf("status says %q", said)
	}
	if h.Try("ping -c1 -W1 "+lab.Far(1)).Exit == 0 {
		t.Fatal("eth1 is not in drop-mode")
	}

	h.await("[ $(" + unit + "SubState) = auto-restart ]")
	if result := h.Sh(unit + "Result"); result != "watchdog" {
		t.Errorf("the daemon has ended by %s", result)
	}
	h.Sh("ping -c1 -w5 " + lab.Far(1) + "; [ $(" + unit + "MainPID) = 0 ]")
	h.Sh("grep -q '^SIGABRT' /tmp/log; grep -q 'failpoint.At' /tmp/log") // The log says where it was stuck.

	h.await("[ $(nicwarden status --json | grep -c '\"service\":\"ok\"') = 2 ]; ping -c1 -W1 " + lab.Far(0))
	time.Sleep(3 * time.Second) // Any sooner after a cure would be a relapse.
	h.outage(1, lab.DMAOff)
	if got := h.Sh(health + "; " + unit + "NRestarts"); !strings.Contains(got, " 200 ") || !strings.HasSuffix(got, "\n1") {
		t.Errorf("want health and one restart, got %q", got)
	}
}

// The daemon does not know eth1. A change of its receive filter, once it is dead, holds the RTNL lock for good.
func TestLongWaitsAreNoStuckLoop(t *testing.T) {
	t.Parallel()
	const beyondTheWatchdog = 50 * time.Second // which is 30 s, after the loop's own 10
	h := underTheUnit(t, lab.Virtio, lab.Virtio)
	h.Sh(`modprobe -a loop crc32c_generic ext4; mkdir -p /var/lib/nicwarden
		truncate -s 4M /tmp/disk; mke2fs -q -F /tmp/disk; mount -t ext4 -o loop /tmp/disk /var/lib/nicwarden; systemctl start nicwarden`)
	h.await("nicwarden get eth0")
	pid := h.Sh(unit + "MainPID")

	h.Sh("fsfreeze --freeze /var/lib/nicwarden")
	h.Inject(1, lab.SurpriseReset)
	h.Sh("ip link set eth1 promisc on; sleep 0.5")
	locked := h.Start("ip link show lo")
	h.Start("nicwarden reset eth0 --rung rebind")
	h.await("grep -q 'resetting.*rebind' /tmp/log")
	for began := time.Now(); time.Since(began) < beyondTheWatchdog; time.Sleep(time.Second) {
		if got := h.Sh(health); !strings.Contains(got, " 200 ") {
			t.Fatalf("after %v: %q", time.Since(began), got)
		}
	}
	select {
	case <-locked:
		t.Error("the lock was not stuck")
	default:
	}
	if status := h.Try("nicwarden status"); !strings.Contains(status.Stdout, "lost") || !strings.Contains(status.Stderr, "not answering") {
		t.Errorf("want a reset under way and a stuck disk, got %+v", status)
	}
	if now := h.Sh(unit + "MainPID"); now != pid {
		t.Errorf("process %s has become %s", pid, now)
	}
}
