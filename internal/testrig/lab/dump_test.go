package lab_test

import (
	"regexp"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// dumpScript shows the host's configuration through the usual tools, which
// share no code with nicwarden.
const dumpScript = `
	cd /sys/class/net; links=$(for link in *; do [ ! -d $link ] || [ $link = lo ] || echo $link; done)
	# Asking for a link makes the kernel act on its carrier now.
	printf 'link show %s\n' $links $links | ip -batch - >/dev/null
	for i in $(seq 100); do ip -6 addr show tentative | grep -A9 LOWER_UP | grep -q tentative || break; sleep 0.1; done
	set +e
	show() { echo "## $*"; "$@" 2>&1; }
	show ip -o -d link
	show ip -o -4 route show table all
	show ip -o -6 route show table all
	show ip route show default | grep -n .
	show ip token
	show ip nexthop
	show ip neigh show nud permanent
	show ip neigh show proxy
	show tc qdisc
	show bridge -o -d link
	show bridge -o vlan
	show bridge fdb | grep -E '##|permanent|static' | grep -v ^33:33
	[ ! -d /sys/module/nf_tables ] || show nft -s list ruleset | grep -n .
	for box in $(ip netns list | cut -d' ' -f1); do
		show ip -n $box -o -d link
		show ip -n $box -o -4 addr
		show ip -n $box -o -4 route show table all
	done
	for link in $links; do
		show tc class show dev $link
		for side in root ingress egress; do show tc filter show dev $link $side; done
		show ip addr show $link | grep -E '##|inet' | grep -n .
		show ip maddr show $link | grep -E '##|static'
		show grep -rs . /proc/sys/net/ipv?/*/$link/
		[ -e $link/device ] || continue
		show cat $link/device/power/control
		show ethtool $link
		for option in -a -c -g -k -l -x --show-eee --show-fec --show-priv-flags; do show ethtool $option $link; done
	done
	true # A NIC need not have every setting.`

// volatile matches what may differ without any setting having been lost.
var volatile = regexp.MustCompile(strings.Join([]string{
	`expires \d+sec|refcnt \d+|\w+_timer +[\d.]+|link_failure_count \d+|direct_packets_stat \d+|MDI-X: .*`,
	`index \d+ ref \d+ bind \d+|police 0x\w+|ref \d+ bind \d+`, // the kernel numbers tc actions
	`fq_codel 0: .* quantum \d+`,             // a default qdisc takes it from the MTU of the moment
	`^class fq_codel .*`,                     // a flow that has a frame queued just now
	`qdisc noqueue 0: .*|qdisc no(op|queue)`, // whether a link has ever been up
	`state (ACTIVE|BACKUP)|active_slave \w+`, // a bond's own choice
}, "|"))

// dump returns sorted lines, each after the command that printed it. Addresses
// are numbered, because their order matters.
func dump(g *lab.Guest) []string {
	var lines []string
	command := ""
	for line := range strings.Lines(g.Sh(dumpScript)) {
		if _, after, ok := strings.Cut(line, "## "); ok {
			command = strings.TrimSpace(after)
		} else if line := strings.TrimSpace(volatile.ReplaceAllString(line, "")); line != "" {
			lines = append(lines, command+": "+line)
		}
	}
	slices.Sort(lines)
	return lines
}
