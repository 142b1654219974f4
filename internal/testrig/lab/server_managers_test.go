package lab_test

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

var networkd = host{
	setUp: func(s *server) {
		serveDHCP(s)
		s.g.Sh(`printf '[Match]\nName=enp1s0\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/uplink.network
			systemctl start systemd-networkd`)
	},
	serves: func(s *server) {
		leased(s)
		s.g.Sh("networkctl list enp1s0 | grep 'routable *configured'")
	},
	lease:    dhcpLease,
	managers: []string{"systemd-networkd"},
}

var ifupdown = host{
	setUp: func(s *server) {
		serveDHCP(s)
		s.g.Sh(`printf 'auto enp1s0\niface enp1s0 inet dhcp\n' >/etc/network/interfaces; systemctl start networking`)
	},
	serves:   leased,
	lease:    dhcpLease,
	stock:    "pgrep -cx dhclient",
	managers: []string{"ifupdown2", "dhclient"},
}

const startNetworkManager = `printf '[main]\nno-auto-default=*\n' >/etc/NetworkManager/conf.d/lab.conf; systemctl start NetworkManager
	`

var networkManagerDHCP = host{
	setUp: func(s *server) {
		serveDHCP(s)
		s.g.Sh(startNetworkManager + "nmcli connection add type ethernet con-name uplink ifname enp1s0; nmcli connection up uplink")
	},
	serves: func(s *server) {
		leased(s)
		s.connected(uplink, "uplink")
	},
	lease:    dhcpLease,
	managers: []string{"NetworkManager"},
}

const (
	stopManager   = "kill -STOP $(systemctl show -P MainPID NetworkManager)"
	resumeManager = "kill -CONT $(systemctl show -P MainPID NetworkManager)"
)

// stuckManager holds the recovery up only for a while, and is then handed the NIC as the report says.
var stuckManager = trouble{"stuck", func(s *server) {
	s.g.Sh(stopManager + ";" + resetBy(nic.RungRebind))
	routes(s)
	reason := s.await(uplink, supervisor.Degraded).Reason
	_, advice, named := strings.Cut(reason, "manager/NetworkManager (hand it back with '")
	if !named {
		s.t.Errorf("got the reason %q", reason)
	}
	advice, _, _ = strings.Cut(advice, "')")
	s.g.Sh(resumeManager + "; sleep 2;" + advice)
}, func(t testing.TB, o outcome) {
	if !o.history.holds(ereports.ServiceLost, ereports.ServiceDegraded, ereports.ServiceRestored) {
		t.Error("want service degraded until the manager is back")
	}
}}

// killedHandingBack kills the daemon while it waits for the manager.
var killedHandingBack = trouble{"killed", func(s *server) {
	s.g.Sh(stopManager + "; (journalctl -fn0 -u nicwarden >/run/followed 2>&1 &); sleep 1;" + resetBy(nic.RungRebind) + ` &
		until grep -q msg=replayed /run/followed; do sleep 0.1; done; sleep 1
		systemctl kill -s KILL nicwarden;` + resumeManager + "; systemctl restart nicwarden")
}, func(t testing.TB, o outcome) {
	o.neverDegraded(t)
	if !o.sameIndex || !o.history.holds(ereports.ServiceLost, ereports.ServiceLost, ereports.ServiceRestored) {
		t.Error("want the next daemon to finish the recovery")
	}
}}

var networkManagerVLAN = host{
	setUp: shell(startNetworkManager + `nmcli connection add type ethernet con-name uplink ifname enp1s0 mtu 1400 ip4 10.0.0.2/24 gw4 10.0.0.1
		nmcli connection add type vlan con-name storage ifname enp1s0.7 dev enp1s0 id 7 ip4 10.7.0.2/24
		nmcli connection up uplink; nmcli connection up storage`),
	serves: func(s *server) {
		routes(s)
		eventually(s.t, "VLAN 7", func() bool { return s.g.AnswersOnVLAN(0, 7, "10.7.0.2") })
		s.connected(uplink, "uplink")
		s.connected(uplink+".7", "storage")
	},
	stock:    "ip -4 route | sort; cat /sys/class/net/enp1s0/mtu",
	managers: []string{"NetworkManager"},
}

// connected checks that NetworkManager runs a profile on a device, and does not merely look on.
func (s *server) connected(device, profile string) {
	s.t.Helper()
	if got := s.g.Sh("nmcli -g GENERAL.STATE,GENERAL.CONNECTION device show " + device); got != "100 (connected)\n"+profile {
		s.t.Errorf("NetworkManager has %s as %q, want it connected by %s", device, got, profile)
	}
}

// birdRouter has no route but BIRD's.
var birdRouter = host{
	setUp: shell(`ip link set enp1s0 up; ip addr add 10.0.0.2/24 dev enp1s0
		cat >/etc/bird/bird.conf <<-END
		router id 10.0.0.2;
		protocol device {}
		protocol kernel { ipv4 { export all; }; }
		protocol static upstream { ipv4; route 0.0.0.0/0 via 10.0.0.1; route 198.51.100.0/24 via 10.0.0.1; }
		END
		systemctl start bird`),
	serves: func(s *server) {
		routes(s)
		// A copy would outlast its withdrawal.
		s.g.Sh("birdc disable upstream")
		eventually(s.t, "BIRD to withdraw its routes", func() bool { return s.g.Sh("ip route show via 10.0.0.1") == "" })
		s.g.Sh("birdc enable upstream")
		eventually(s.t, "BIRD's routes", func() bool { return s.g.Sh("ip route show proto bird | wc -l") == "2" })
	},
	stock:    "ip -4 route | sort",
	managers: []string{"bird"},
}

// dhcpLease leaves a client the time to renew after a reset has swallowed its first attempt.
const dhcpLease = 20 * time.Second

// withLongLease is for a client that is stopped, and could not renew a short one.
func withLongLease(h host) host {
	h.lease = 0
	return h
}

func serveDHCP(s *server) {
	s.t.Helper()
	dir := s.t.TempDir()
	config := fmt.Sprintf("interface tap0\nstart %s\nend %[1]s\nmax_leases 1\nlease_file %s/leases\npidfile %[2]s/pid\n"+
		"option subnet 255.255.255.0\noption router %s\noption lease %.0f\n", lab.Near(0), dir, lab.Far(0), cmp.Or(s.host.lease, time.Hour).Seconds())
	if err := os.WriteFile(dir+"/config", []byte(config), 0o600); err != nil {
		s.t.Fatal(err)
	}
	s.g.FarDaemon("busybox", "udhcpd", "-f", dir+"/config")
}

// leased also checks that the address still expires: a permanent copy would answer too.
func leased(s *server) {
	s.t.Helper()
	routes(s)
	s.g.Sh("ip -4 addr show dynamic dev enp1s0 | grep -w " + lab.Near(0))
}
