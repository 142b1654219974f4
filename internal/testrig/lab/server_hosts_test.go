package lab_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/nic"
)

// beyondGateway is at the far end of the wire, but only a default route leads there.
const beyondGateway = "192.0.2.1"

func TestServerHosts(t *testing.T) {
	usual := []trouble{fault(lab.DMAOff), request(nic.RungRebind), request(nic.RungRemove)}
	locked := []trouble{lockedDown(lab.DMAOff), afterLockdown(usual[1]), afterLockdown(usual[2])}
	play(t, slices.Concat(
		onBoth("networkd", networkd, usual),
		onBoth("ifupdown", ifupdown, usual),
		onBoth("nm-dhcp", networkManagerDHCP, usual),
		onBoth("nm-vlan", networkManagerVLAN, usual),
		onBoth("bird", birdRouter, usual),
		onBoth("hypervisor", hypervisor, usual),
		onBoth("openvswitch", openVSwitch, usual),
		onBoth("firewall", firewall, usual),
		onBoth("shaper", shaper, usual),
		onBoth("xdp", xdpFilter, usual),
		onBoth("containers", containerNode, usual),
		onBoth("pod", pod, usual),
		[]scene{
			{"lockdown/e1000e", lab.E1000e, static, locked},
			// With a VLAN it could not be unbound, as docs/how-it-decides.md says.
			{"lockdown/virtio", lab.Virtio, host{setUp: shell(addressed), serves: routes}, locked},
			{"floating/e1000e", lab.E1000e, floating, failovers(lab.TxEngineOff)},
			{"floating/virtio", lab.Virtio, floating, failovers(lab.DMAOff)},
			{"nm-absent/virtio", lab.Virtio, withLongLease(networkManagerDHCP), []trouble{stuckManager, killedHandingBack}},
			{"vf/igb", lab.IGB, virtualFunction, slices.Concat([]trouble{fault(lab.TxEngineOff)}, usual)},
			{"many-routes/e1000e", lab.E1000e, manyRoutes, usual},
		},
	))
}

func onBoth(name string, h host, troubles []trouble) []scene {
	return []scene{{name + "/e1000e", lab.E1000e, h, troubles}, {name + "/virtio", lab.Virtio, h, troubles}}
}

func fault(f lab.Fault) trouble {
	return trouble{f.Name, inject(f), func(t testing.TB, o outcome) {
		o.cured(t)
		o.neverDegraded(t)
	}}
}

func request(rung nic.Rung) trouble {
	return trouble{string(rung), patiently(resetBy(rung)), func(t testing.TB, o outcome) {
		o.neverDegraded(t)
		if o.resets != 1 || !o.sameIndex {
			t.Errorf("want one reset and the same index, got %d resets, same index %v", o.resets, o.sameIndex)
		}
		if !slices.ContainsFunc(o.history, func(e ereports.Ereport) bool {
			return e.Class == ereports.ServiceRestored && e.Evidence["rungs"] == string(rung)
		}) {
			t.Errorf("want service restored by %s", rung)
		}
	}}
}

func resetBy(rung nic.Rung) string { return "nicwarden reset " + uplink + " --rung " + string(rung) }

func (o outcome) neverDegraded(t testing.TB) {
	t.Helper()
	if o.history.holds(ereports.ServiceDegraded) {
		t.Error("want service restored without being degraded first")
	}
}

const (
	// lockDown cannot be undone, nor done twice.
	lockDown     = `f=/sys/kernel/security/lockdown; grep -qF '[integrity]' $f || echo integrity >$f`
	pauseDaemon  = "kill -STOP $(systemctl show -P MainPID nicwarden)"
	resumeDaemon = "kill -CONT $(systemctl show -P MainPID nicwarden)"
)

// lockedDown has the daemon meet a fault under lockdown, which forbids causing one.
func lockedDown(f lab.Fault) trouble {
	tr := fault(f)
	tr.cause = func(s *server) {
		s.g.Sh(pauseDaemon)
		defer s.g.Sh(resumeDaemon)
		s.g.Inject(0, f)
		s.g.Sh(lockDown)
	}
	return tr
}

func afterLockdown(tr trouble) trouble {
	return trouble{tr.name, func(s *server) { s.g.Sh(lockDown); tr.cause(s) }, tr.want}
}

// addressed is the least that a host needs.
const addressed = "ip link set enp1s0 up; ip addr add 10.0.0.2/24 dev enp1s0; ip route add default via 10.0.0.1\n"

// static is the small guest's ordinary host.
var static = host{
	setUp:  shell("ip link set enp1s0 up; ip addr add 10.0.0.2/24 dev enp1s0" + strings.ReplaceAll(ordinary, "eth0", uplink)),
	serves: routes,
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
	managers: []string{"ifupdown2"},
}

var openVSwitch = host{
	setUp: shell(`systemctl start openvswitch-switch; ovs-vsctl add-br br0 -- add-port br0 enp1s0
		ip link set enp1s0 up; ip link set br0 up; ip addr add 10.0.0.2/24 dev br0; ip route add default via 10.0.0.1`),
	serves: routes,
}

var manyRoutes = host{
	setUp: shell(addressed + `awk 'BEGIN { for (i = 0; i < 100000; i++)
		printf "route add 100.%d.%d.%d via 10.0.0.1 proto static\n", 64 + i / 65536, i / 256 % 256, i % 256 }' | ip -batch -
		ip route add 100.127.0.1 via 10.0.0.1 proto static`),
	serves: func(s *server) {
		eventually(s.t, "100,001 routes", func() bool { return s.g.Sh("ip route show proto static dev enp1s0 | wc -l") == "100001" })
		routes(s)
	},
	slow: 4 * time.Minute,
}

func shell(script string) func(*server) { return func(s *server) { s.g.Sh(script) } }

// patiently is shell, for a script that lasts as long as a slow host's recovery.
func patiently(script string) func(*server) {
	return func(s *server) {
		done := s.g.Start(script)
		for began := time.Now(); len(done) == 0 && time.Since(began) < s.host.slow; {
			time.Sleep(time.Second)
		}
		if reply := s.g.Wait(done); reply.Exit != 0 {
			s.t.Fatalf("%s: %+v", script, reply)
		}
	}
}

// routes checks that the host answers a client beyond its gateway.
func routes(s *server) {
	s.t.Helper()
	s.routesFrom(lab.Near(0))
}

func (s *server) routesFrom(addr string) {
	s.t.Helper()
	s.g.FarSh("busybox ping -c1 -W5 -I " + beyondGateway + " " + addr)
}
