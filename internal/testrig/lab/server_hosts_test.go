package lab_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// beyondGateway is at the far end of the wire, but only a default route leads there.
const beyondGateway = "192.0.2.1"

func TestServerHosts(t *testing.T) {
	dmaOff := []trouble{{"dma-off", inject(lab.DMAOff), func(t testing.TB, o outcome) { o.cured(t) }}}
	play(t, []scene{
		{"networkd", lab.E1000e, networkd, dmaOff},
		{"hypervisor", lab.E1000e, hypervisor, dmaOff},
		{"openvswitch", lab.E1000e, openVSwitch, dmaOff},
	})
}

// static is the small guest's ordinary host.
var static = host{
	setUp:  shell("ip link set enp1s0 up; ip addr add 10.0.0.2/24 dev enp1s0" + strings.ReplaceAll(ordinary, "eth0", uplink)),
	serves: routes,
}

var networkd = host{
	setUp: func(s *server) {
		serveDHCP(s)
		s.g.Sh(`printf '[Match]\nName=enp1s0\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/uplink.network
			systemctl start systemd-networkd`)
	},
	serves: leased,
	lease:  dhcpLease,
}

// hypervisor has two guests behind its bridge: one untagged, and one on the last VLAN.
var hypervisor = host{
	setUp: shell(`cat >/etc/network/interfaces <<-END
		auto vmbr0
		iface vmbr0 inet static
		  address 10.0.0.2/24
		  gateway 10.0.0.1
		  bridge-ports enp1s0
		  bridge-stp off
		  bridge-vlan-aware yes
		  bridge-vids 2-4094
		END
		systemctl start networking
		guest() {
			ip netns add $1; ip link add $1 master vmbr0 up type veth peer eth0 netns $1
			bridge vlan del dev $1 vid 1; bridge vlan add dev $1 vid $2 pvid untagged
			ip -n $1 addr add $3/24 dev eth0; ip -n $1 link set eth0 up
		}
		guest vm1 1 10.0.0.3; guest vm2 4094 10.7.0.3`),
	serves: func(s *server) {
		routes(s)
		s.g.Ping("10.0.0.3").Stop()
		eventually(s.t, "the guest on VLAN 4094", func() bool { return s.g.AnswersOnVLAN(0, 4094, "10.7.0.3") })
		s.g.Sh("bridge -compressvlans vlan show dev enp1s0 | grep -w 2-4094")
	},
}

var openVSwitch = host{
	setUp: shell(`systemctl start openvswitch-switch; ovs-vsctl add-br br0 -- add-port br0 enp1s0
		ip link set enp1s0 up; ip link set br0 up; ip addr add 10.0.0.2/24 dev br0; ip route add default via 10.0.0.1`),
	serves: routes,
}

func shell(script string) func(*server) { return func(s *server) { s.g.Sh(script) } }

// routes checks that the host answers a client beyond its gateway.
func routes(s *server) {
	s.t.Helper()
	s.g.FarSh("busybox ping -c1 -W5 -I " + beyondGateway + " " + lab.Near(0))
}

const dhcpLease = 40 * time.Second

func serveDHCP(s *server) {
	s.t.Helper()
	dir := s.t.TempDir()
	config := fmt.Sprintf("interface tap0\nstart %s\nend %[1]s\nmax_leases 1\nlease_file %s/leases\npidfile %[2]s/pid\n"+
		"option subnet 255.255.255.0\noption router %s\noption lease %.0f\n", lab.Near(0), dir, lab.Far(0), dhcpLease.Seconds())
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
