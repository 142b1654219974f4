package tc

// setups are tc commands. $CLS and $ACT stand for pinned programs.
var setups = map[string]string{
	"tbf": `qdisc add dev nic root handle 1: tbf rate 10mbit burst 32k latency 50ms
		qdisc add dev nic parent 1:1 handle 10: pfifo limit 7`,
	"size table": `qdisc add dev nic root handle 1: stab linklayer atm overhead 10 mpu 64 htb`,
	"overhead":   `qdisc add dev nic root handle 1: stab overhead 24 pfifo`,
	"mq": `qdisc add dev nic root handle 1: mq
		qdisc add dev nic parent 1:2 handle 20: tbf rate 1mbit burst 10k limit 10k`,
	"htb": `qdisc add dev nic root handle 1: htb default 20 r2q 5
		class add dev nic parent 1: classid 1:1 htb rate 40gbit quantum 9000
		class add dev nic parent 1:1 classid 1:30 htb rate 5mbit ceil 9mbit prio 2
		class add dev nic parent 1:30 classid 1:10 htb rate 1mbit overhead 8 linklayer atm
		class add dev nic parent 1:1 classid 1:20 htb rate 2mbit burst 20k
		qdisc add dev nic parent 1:10 handle 10: htb
		class add dev nic parent 10: classid 10:1 htb rate 1mbit
		qdisc add dev nic parent 10:1 bfifo limit 9000
		filter add dev nic parent 1: protocol ip u32 match ip dport 22 0xffff flowid 1:1
		filter add dev nic parent 1:1 protocol ip u32 match ip tos 16 0xff flowid 1:10
		filter add dev nic parent 10: protocol ip u32 match u32 0 0 flowid 10:1`,
	"u32 tables": `qdisc add dev nic root handle 1: htb
		filter add dev nic parent 1: pref 5 protocol ip handle 2: u32 divisor 256
		filter add dev nic parent 1: pref 5 protocol ip u32 divisor 4
		filter add dev nic parent 1: pref 9 protocol ip u32 match u32 0 0 flowid 1:9
		filter add dev nic parent 1: pref 3 protocol ip u32 match u32 0 0 link 801:
		filter del dev nic parent 1: pref 9
		filter add dev nic parent 1: protocol ip u32 ht 2:7b: match ip src 192.0.2.123 flowid 1:1
		filter add dev nic parent 1: pref 5 protocol ip u32 ht 800:: match ip src 192.0.2.0/24 hashkey mask 0xff at 12 link 2:`,
	"u32 with one priority in many places": `qdisc add dev nic clsact
		filter add dev nic egress pref 1 u32 match ip dport 1 0xffff flowid :1
		filter add dev nic ingress pref 1 u32 match ip dport 2 0xffff skip_hw flowid :2
		filter add dev nic ingress chain 4 pref 1 u32 match ip dport 3 0xffff flowid :3`,
	"u32 mark": `qdisc add dev nic ingress
		filter add dev nic ingress u32 match mark 1 0xff indev other flowid :1`,
	"mirred": `qdisc add dev nic ingress
		filter add dev nic ingress u32 match u32 0 0 action mirred egress mirror dev nic cookie 01 action mirred egress redirect dev other hw_stats disabled no_percpu`,
	"bpf": `qdisc add dev nic clsact
		filter add dev nic ingress pref 1 bpf da pinned $CLS
		filter add dev nic ingress pref 1 bpf bytecode '1,6 0 0 0' flowid :1
		filter add dev nic egress pref 1 bpf pinned $CLS skip_hw flowid :2`,
	"bpf action": `qdisc add dev nic clsact
		filter add dev nic ingress u32 match u32 0 0 action bpf pinned $ACT action bpf bytecode '1,6 0 0 0'`,
	"blocks": `qdisc add dev nic ingress_block 21 egress_block 22 clsact
		qdisc add dev other ingress_block 21 ingress
		filter add block 21 pref 1 u32 match u32 0 0 action mirred egress mirror dev nic
		filter add block 21 pref 2 bpf bytecode '1,6 0 0 0'
		filter add block 22 pref 1 u32 match ip dport 2 0xffff flowid :2`,
	"prio": `qdisc add dev nic root handle 1: prio bands 4 priomap 3 2 1 0
		qdisc add dev nic parent 1:1 handle 10: fq_codel target 7ms interval 90ms ce_threshold 2ms
		qdisc add dev nic parent 1:2 handle 20: fq maxrate 1gbit
		filter add dev nic parent 1: matchall flowid 1:2`,
	"fq":       `qdisc add dev nic root fq limit 500`,
	"fq_codel": `qdisc add dev nic root fq_codel`,
	"hfsc": `qdisc add dev nic root handle 1: hfsc default 10
		class add dev nic parent 1: classid 1:1 hfsc ls rate 100mbit ul rate 100mbit
		class add dev nic parent 1:1 classid 1:10 hfsc rt m1 7mbit d 13ms m2 3333kbit ls rate 17mbit
		qdisc add dev nic parent 1:10 handle 10: fq_codel
		filter add dev nic parent 1: protocol ip flower ip_proto udp classid 1:10`,
	"flower": `qdisc add dev nic clsact
		chain add dev nic ingress chain 3 protocol ip flower src_ip 0.0.0.0/24
		filter add dev nic ingress pref 1 protocol ip flower ip_proto tcp dst_port 23 action drop
		filter add dev nic ingress pref 1 protocol ip flower ip_proto udp dst_port 100-200 action goto chain 3
		filter add dev nic ingress chain 3 protocol ip flower src_ip 192.0.2.0/24 skip_hw action gact drop random determ pass 3
		filter add dev nic ingress pref 2 protocol ipv6 flower indev nic dst_ip 2001:db8::/32 ip_proto icmpv6 type 128 action pass
		filter add dev nic egress pref 3 flower dst_mac 02:00:00:00:00:01 action mirred egress mirror dev other
		filter add dev nic egress pref 4 flower`,
	"flower vlan": `qdisc add dev nic ingress
		filter add dev nic ingress protocol 802.1q flower vlan_id 5 action drop
		filter add dev nic ingress protocol 802.1q flower vlan_id 6 vlan_ethtype ip ip_proto tcp dst_port 1 action drop
		filter add dev nic ingress protocol 802.1ad flower vlan_id 7 vlan_ethtype 802.1q cvlan_id 8 cvlan_ethtype ip dst_ip 192.0.2.1 action drop`,
	"flower tunnel": `qdisc add dev nic ingress
		filter add dev nic ingress protocol ip flower enc_key_id 5 enc_dst_ip 192.0.2.1 vxlan_opts 7 action drop
		filter add dev nic ingress protocol ip flower enc_key_id 6 geneve_opts 0102:80:11223344 action drop`,
	"police": `qdisc add dev nic clsact
		filter add dev nic ingress pref 1 matchall action police rate 10mbit burst 64k conform-exceed drop/pipe
		filter add dev nic ingress pref 2 u32 match u32 0 0 police rate 1mbit burst 10k peakrate 2mbit mtu 2k drop flowid :1
		filter add dev nic egress pref 3 matchall action police pkts_rate 1000 pkts_burst 100
		filter add dev nic egress pref 4 matchall action police rate 50gbit burst 1m`,
	"shaper and firewall": `qdisc add dev nic root handle 1: htb default 20
		class add dev nic parent 1: classid 1:1 htb rate 1gbit
		class add dev nic parent 1:1 classid 1:10 htb rate 100mbit ceil 1gbit prio 1
		class add dev nic parent 1:1 classid 1:20 htb rate 500mbit ceil 1gbit
		qdisc add dev nic parent 1:10 handle 10: fq_codel target 7ms
		qdisc add dev nic parent 1:20 handle 20: fq
		filter add dev nic parent 1: pref 1 protocol ip u32 match ip dport 22 0xffff flowid 1:10
		qdisc add dev nic clsact
		filter add dev nic ingress pref 1 protocol ip flower ip_proto tcp dst_port 23 action drop
		filter add dev nic ingress pref 2 matchall action police rate 500mbit burst 1m conform-exceed drop/ok
		filter add dev nic egress pref 2 protocol ip flower ip_proto udp dst_port 9 action mirred egress mirror dev other`,
	"netem": `qdisc add dev nic root netem delay 10ms 2ms loss 1% rate 1mbit`,
	"cake":  `qdisc add dev nic root cake bandwidth 10mbit diffserv4`,
	"ets": `qdisc add dev nic root handle 1: ets bands 3 strict 1 quanta 1000 2000 priomap 0 1 2
		qdisc add dev nic parent 1:2 sfq perturb 10`,
	"drr": `qdisc add dev nic root handle 1: drr
		class add dev nic parent 1: classid 1:1 drr quantum 900
		filter add dev nic parent 1: pref 2 handle 5/0xff fw flowid 1:1
		filter add dev nic parent 1: pref 3 basic flowid 1:1
		filter add dev nic parent 1: pref 4 handle 1 flow hash keys src,dst divisor 8`,
	"qfq": `qdisc add dev nic root handle 1: qfq
		class add dev nic parent 1: classid 1:1 qfq weight 3`,
	"editing actions": `qdisc add dev nic clsact
		filter add dev nic egress pref 1 matchall action vlan push id 5 action skbedit priority 1:1 mark 3 action csum ip tcp
		filter add dev nic egress pref 2 matchall action pedit ex munge ip ttl set 3 pipe action skbmod set dmac 02:00:00:00:00:01
		filter add dev nic egress pref 3 matchall action tunnel_key set id 5 src_ip 192.0.2.1 dst_ip 192.0.2.2 dst_port 4789
		filter add dev nic egress pref 4 matchall action nat egress 192.0.2.1 192.0.2.2 action mpls push label 7 action sample rate 10 group 1`,
	"conntrack actions": `qdisc add dev nic clsact
		filter add dev nic ingress matchall action ct zone 2 commit pipe action connmark action ctinfo cpmark`,
}
