package lab_test

import "github.com/nicwarden/nicwarden/internal/testrig/lab"

const (
	// container is the address of one that sits on the wire.
	container = "10.0.0.4"
	// farVXLAN leads to overlay.
	farVXLAN = "ip link add vx0 up type vxlan id 42 remote 10.0.0.2 dstport 4789; ip addr add 10.42.0.1/24 dev vx0"
	overlay  = "10.42.0.2"

	group = "239.1.1.1"

	// addressContainer sets up eth0 in the namespace c1.
	addressContainer = `
		ip -n c1 link set eth0 up; ip -n c1 addr add 10.0.0.4/24 dev eth0; ip -n c1 route add default via 10.0.0.1`
	containerStock = "ip netns exec c1 cat /sys/class/net/eth0/address /sys/class/net/eth0/mtu; ip -n c1 route"
)

var containerNode = guarded(host{
	setUp: func(s *server) {
		s.g.FarSh(farVXLAN)
		s.g.Sh(addressed + `ip link add vx0 up type vxlan id 42 remote 10.0.0.1 dstport 4789 dev enp1s0; ip addr add 10.42.0.2/24 dev vx0
			ip netns add c1; ip link add link enp1s0 name eth0 netns c1 mtu 1400 type macvlan mode bridge` + addressContainer)
		s.g.Start("exec agent echo -port 7003 -device enp1s0 >/dev/null")
		s.g.Start("exec agent echo -port 7004 -device enp1s0 -group " + group + " >/dev/null")
	},
	serves: func(s *server) {
		routes(s)
		s.g.Ping(overlay).Stop()
		s.routesFrom(container)
		s.g.PingUDP(lab.Near(0), 7003).Stop()
		s.g.PingUDP(group, 7004).Stop()
	},
	stock:    containerStock,
	listener: "agent",
}, `nft 'add table netdev edge; add chain netdev edge in { type filter hook ingress device enp1s0 priority 0; udp dport 7001 drop; }'
	tc qdisc add dev enp1s0 clsact; tc filter add dev enp1s0 ingress protocol ip flower ip_proto udp dst_port 7002 action drop`, 7001, 7002)

// inPod runs the script that follows, up to END, in a namespace that has no name.
const inPod = "nsenter -n -t $(cat /run/pod) sh -e <<-END\n"

// pod has an ipvlan and two tunnels over the NIC. The far end need not have GRE, so that is only looked at.
var pod = host{
	setUp: func(s *server) {
		s.g.FarSh(farVXLAN)
		s.g.Start("exec unshare -n sh -c 'echo $$ >/run/pod; exec sleep infinity'")
		s.g.Sh(addressed + `until [ -s /run/pod ]; do sleep 0.05; done; pod=$(cat /run/pod)
			ip link add link enp1s0 name eth0 netns $pod type ipvlan mode l2
			ip link add vx0 netns $pod type vxlan id 42 remote 10.0.0.1 dstport 4789 dev enp1s0
			ip link add gre1 type gretap remote 10.0.0.1 key 9 ttl 17 dev enp1s0; ip link set gre1 netns $pod
			` + inPod + `ip link set eth0 up; ip addr add 10.0.0.4/24 dev eth0; ip route add default via 10.0.0.1
			ip link set vx0 up; ip addr add 10.42.0.2/24 dev vx0
			ip link set gre1 up; ip addr add 10.43.0.2/24 dev gre1
			END`)
	},
	serves: func(s *server) {
		routes(s)
		s.routesFrom(container)
		s.g.Ping(overlay).Stop()
	},
	stock: inPod + `ip -d -o link show up | cut -d' ' -f2- | sed -E 's/ (state|dev) \\w+//g' | sort; ip route
		END`,
}

// virtualFunction leaves the VF its own MAC address, since QEMU's igb cannot take one from the PF.
var virtualFunction = host{
	setUp: shell(addressed + `cd /sys/class/net/enp1s0/device; echo 1 >sriov_numvfs
		timeout 30 sh -c 'until [ -d virtfn0/net ]; do sleep 0.1; done'; udevadm settle
		ip netns add c1; ip link set $(ls virtfn0/net) netns c1 name eth0` + addressContainer),
	serves: func(s *server) {
		routes(s)
		s.g.Ping(container).Stop()
		s.routesFrom(container)
	},
	stock: containerStock,
}
