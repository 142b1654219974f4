package lab_test

import (
	"fmt"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/supervisor"
)

const (
	// uplink is udev's name for the server's NIC. Scripts spell it out.
	uplink = "enp1s0"

	// The packages on the server's disk, and the programs in a small guest.
	candidate = "candidate"
	release   = "release"
)

var serverImage lab.Image

func buildServer(base, dir string) (lab.Image, error) {
	debs := map[string]string{candidate: os.Getenv("NICWARDEN_DEB")}
	if deb := os.Getenv("NICWARDEN_RELEASE_DEB"); deb != "" {
		debs[release] = deb
	}
	return lab.BuildServer(base, os.Getenv("NICWARDEN_KERNEL"), dir, debs)
}

func needServer(t testing.TB) {
	t.Helper()
	if os.Getenv(lab.ServerEnv) == "" {
		t.Skip("the whole server did not run: use 'make server' or 'make server-bench'")
	}
}

// A server is a whole Debian host, with pings going both ways through its NIC.
type server struct {
	daemon
	host    host
	ping    *lab.Ping
	started time.Time // the unit, by the guest's clock
}

func bootServer(t testing.TB, model lab.Model, h host) *server {
	t.Helper()
	return setUpServer(t, lab.BootServer(t, serverImage, with(model)), h)
}

// setUpServer sets a host up, and shows that it serves before nicwarden is there.
func setUpServer(t testing.TB, g *lab.Guest, h host) *server {
	t.Helper()
	s := &server{daemon: daemon{g: g, t: t}, host: h}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the journal's end:\n%s", g.Try("journalctl -n 30 -o short-precise").Stdout)
		}
	})
	g.FarSh("ip addr add " + beyondGateway + " dev lo")
	h.setUp(s)
	s.ping = g.Ping(lab.Near(0))
	// Given a deadline of its own, ping would end at the first error.
	g.Start("exec timeout 1800 ping -q -i 0.02 " + lab.Far(0) + " >/dev/null 2>&1")
	s.serves()
	return s
}

// install installs one of the packages, and arms the NIC in its config file.
func (s *server) install(deb string) {
	s.t.Helper()
	s.g.Sh(fmt.Sprintf(`dpkg -i --force-confold /root/%s.deb; config=/etc/nicwarden/config.toml
		grep -q '^\[\[nic]]' $config || printf '\n[[nic]]\nmatch = "%s"\n' >>$config`, deb, uplink))
	if s.host.polled {
		s.g.Sh("echo 'poll = true' >>/etc/nicwarden/config.toml")
	}
}

// start starts the unit, and waits until the daemon has learned the NIC's settings.
func (s *server) start() {
	s.t.Helper()
	s.started, s.seen = s.now(), 0
	s.g.Sh("systemctl start nicwarden")
	s.ready()
	if status := s.await(uplink, supervisor.OK); status.Observe {
		s.t.Fatalf("the NIC is not armed: %+v", status)
	}
	time.Sleep(3 * time.Second) // It judges a silence by the traffic that came before.
}

// stop also empties the state folder, since what the daemon does depends on what it has seen.
func (s *server) stop() {
	s.t.Helper()
	if s.t.Failed() {
		s.t.Log(s.g.Try(fmt.Sprintf(`set +e; exec 2>&1
			journalctl -o short-precise --since @%d _SYSTEMD_UNIT=nicwarden.service + UNIT=nicwarden.service + _TRANSPORT=kernel
			nicwarden ereports -v; nicwarden status; nicwarden faults
			for object in addr route neigh; do timeout 5 ip -s $object | head -50; done; ping -c3 -w3 %s`, s.started.Unix(), lab.Far(0))).Stdout)
	}
	s.g.Sh("systemctl stop nicwarden; rm -rf /var/lib/nicwarden")
}

// serves checks from the wire that the host and its services answer.
func (s *server) serves() {
	s.t.Helper()
	s.g.Ping(lab.Near(0)).Stop()
	s.host.serves(s)
}

// number reads one of the NIC's attributes in sysfs.
func (s *server) number(attribute string) int {
	s.t.Helper()
	n, err := strconv.Atoi(s.g.Sh("cat /sys/class/net/" + uplink + "/" + attribute))
	if err != nil {
		s.t.Fatal(err)
	}
	return n
}

// carrier is false too while the interface is down or absent.
func (s *server) carrier() bool {
	s.t.Helper()
	return s.g.Try("read up </sys/class/net/"+uplink+"/carrier; [ $up = 1 ]").Exit == 0
}

// now reads the guest's clock, by which ereports are dated.
func (s *server) now() time.Time {
	s.t.Helper()
	now, err := time.Parse(time.RFC3339Nano, s.g.Sh("date -u +%FT%T.%NZ"))
	if err != nil {
		s.t.Fatal(err)
	}
	return now
}
