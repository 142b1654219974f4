package lab_test

import (
	"fmt"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// guarded adds filters to a host, and a steady stream to each UDP port that they
// drop. The streams run for as long as the guest, and no datagram may ever arrive.
func guarded(h host, filters string, ports ...int) host {
	open := h
	h.setUp = func(s *server) {
		open.setUp(s)
		for _, port := range ports {
			s.g.Start(fmt.Sprintf("exec agent echo -port %d >>/run/leaks", port))
			s.g.PingUDP(lab.Near(0), port)
		}
		s.g.Sh(filters + "\nsleep 1; : >/run/leaks") // The listeners may have a backlog.
	}
	h.serves = func(s *server) {
		if leaks := s.g.Sh("sort /run/leaks | uniq -c; : >/run/leaks"); leaks != "" {
			s.t.Errorf("datagrams got through the filters, by count and port:\n%s", leaks)
		}
		open.serves(s)
	}
	return h
}

var firewall = guarded(host{setUp: shell(addressed), serves: routes, stock: "nft list ruleset"}, `nft -f - <<-END
	table inet firewall {
		chain input {
			type filter hook input priority filter; policy drop
			iif lo accept
			iif enp1s0 meta l4proto { icmp, ipv6-icmp } accept
		}
	}
	END`, 7001)

// shaper is the gateway of a client at 10.9.0.2, and has a class for what goes beyond its own.
var shaper = guarded(host{
	setUp: func(s *server) {
		s.g.FarSh("ip route add 10.9.0.0/24 via 10.0.0.2")
		s.g.Sh(addressed + `sysctl net.ipv4.ip_forward=1
			ip netns add client; ip link add lan0 up type veth peer eth0 netns client; ip addr add 10.9.0.1/24 dev lan0
			ip -n client link set eth0 up; ip -n client addr add 10.9.0.2/24 dev eth0; ip -n client route add default via 10.9.0.1
			tc -batch - <<-END
			qdisc add dev enp1s0 root handle 1: htb default 10
			class add dev enp1s0 parent 1: classid 1:1 htb rate 100mbit quantum 1514
			class add dev enp1s0 parent 1:1 classid 1:10 htb rate 80mbit ceil 100mbit quantum 1514
			class add dev enp1s0 parent 1:1 classid 1:20 htb rate 1mbit ceil 2mbit prio 3
			qdisc add dev enp1s0 parent 1:10 handle 10: fq_codel limit 2000
			qdisc add dev enp1s0 parent 1:20 handle 20: sfq perturb 10
			filter add dev enp1s0 parent 1: prio 1 protocol ip u32 match ip dst 192.0.2.0/24 flowid 1:20
			qdisc add dev enp1s0 ingress
			filter add dev enp1s0 ingress prio 2 protocol ip u32 match u32 0 0 police rate 50mbit burst 1m drop
			END
			nft -f - <<-END
			table inet gateway {
				flowtable fast { hook ingress priority 0; devices = { enp1s0, lan0 }; }
				chain forward { type filter hook forward priority filter; meta l4proto { tcp, udp } flow add @fast; }
			}
			END`)
	},
	serves: func(s *server) {
		const shaped = "tc -s class show dev enp1s0 classid 1:20 | grep -o 'Sent [0-9]*'"
		before := s.g.Sh(shaped)
		s.routesFrom("10.9.0.2")
		if s.g.Sh(shaped) == before {
			s.t.Error("the client's reply missed its class")
		}
		s.g.Sh("nft list flowtables | grep -w enp1s0")
	},
	// Left out are counters, the classes of passing flows, and numbers that the kernel hands out.
	stock: `{ tc qdisc show dev enp1s0; tc class show dev enp1s0 | grep htb; tc filter show dev enp1s0; tc filter show dev enp1s0 ingress; } |
		sed -E 's/(refcnt|direct_packets_stat|index|police|fh|ht) [0-9][0-9a-fx]*/\1/g' | sort`,
}, "tc filter add dev enp1s0 ingress prio 1 protocol ip u32 match ip protocol 17 0xff match ip dport 7001 0xffff action drop", 7001)

// xdpFilter also listens for LLDP. Only the interface holds its program.
var xdpFilter = guarded(host{
	setUp: func(s *server) {
		s.g.Sh(addressed)
		s.g.Start("exec agent lldp enp1s0 >>/run/lldp")
	},
	serves: func(s *server) {
		routes(s)
		tap := s.g.Tap(0)
		s.g.Sh(": >/run/lldp")
		eventually(s.t, "the listener to hear LLDP", func() bool {
			tap.SendLLDP()
			return s.g.Sh("cat /run/lldp") != ""
		})
	},
	stock:    `ip link show enp1s0 | grep -Eo 'xdp[a-z]*|tag \w+'; ip maddr show dev enp1s0 | grep -o 01:80:c2:00:00:0e || :`,
	listener: "agent",
}, "pin=/sys/fs/bpf/filter; agent xdp 7001 $pin; ip link set enp1s0 xdp pinned $pin; rm $pin", 7001)
