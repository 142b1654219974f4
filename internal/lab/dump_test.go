package lab_test

import (
	"regexp"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/internal/lab"
)

// dumpScript shows the host's configuration through the usual tools, which
// share no code with nicwarden.
const dumpScript = `
	# Asking for a link makes the kernel act on its carrier now.
	for link in $(ls /sys/class/net) $(ls /sys/class/net); do ip link show $link >/dev/null 2>&1 || true; done
	for i in $(seq 100); do ip -6 addr show tentative | grep -A9 LOWER_UP | grep -q tentative || break; sleep 0.1; done
	set +e
	show() { "$@" 2>&1 | sed "s|^|$*: |"; }
	for link in $(ls /sys/class/net); do
		[ -d /sys/class/net/$link ] && [ $link != lo ] || continue
		show ip -d link show $link
		show ip addr show $link | grep -v 'valid_lft forever' | grep -n inet
		show ip maddr show $link | grep static
		show tc qdisc show dev $link
		show bridge -d link show dev $link
		show bridge vlan show dev $link
		show bridge fdb show dev $link | grep -E 'permanent|static' | grep -v ^33:33
		grep -r . /proc/sys/net/ipv?/*/$link/ 2>/dev/null
		[ -e /sys/class/net/$link/device ] || continue
		show ethtool $link
		for option in -a -c -g -k -l -x --show-eee --show-fec --show-priv-flags; do show ethtool $option $link; done
	done
	show ip -o -4 route show table all
	show ip -o -6 route show table all
	show ip nexthop
	show ip neigh show nud permanent
	show ip neigh show proxy`

// volatile matches what may differ without any setting having been lost.
var volatile = []*regexp.Regexp{
	regexp.MustCompile(`: \d+: `),                    // interface indexes
	regexp.MustCompile(`fq_codel 0: .* quantum \d+`), // a default qdisc takes it from the MTU of the moment
	regexp.MustCompile(`expires \d+sec|refcnt \d+`),
	regexp.MustCompile(`\w+_timer +[\d.]+|link_failure_count \d+|MDI-X: .*`),
	regexp.MustCompile(`state (ACTIVE|BACKUP)|active_slave \w+`), // a bond's own choice
}

func dump(g *lab.Guest) []string {
	text := g.Sh(dumpScript)
	for _, re := range volatile {
		text = re.ReplaceAllString(text, " ")
	}
	lines := strings.Split(text, "\n")
	slices.Sort(lines)
	return lines
}
