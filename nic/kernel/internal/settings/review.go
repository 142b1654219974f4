package settings

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/managers"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/netns"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/nft"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/sockets"
)

// remedies say how an operator gets back what a section could not.
var remedies = map[*section]string{
	indexSection:        "load the firewall's rules again, restart the programs that are bound to the interface, and unset this",
	nameSection:         "free the name, and set it with 'ip link'",
	addressSection:      "add it with 'ip address'",
	routeSection:        "add it with 'ip route'",
	nexthopSection:      "add it with 'ip nexthop'",
	neighbourSection:    "add it with 'ip neighbour'",
	masterSection:       "attach the port again",
	tcSection:           "add it with tc",
	redirectSection:     "replace the filter with tc",
	nftSection:          "load the firewall's rules again",
	programSection:      "restart the program that attached it",
	socketSection:       "restart that program",
	sessionSection:      "restart the program that opened it",
	assignedSection:     "give it to its virtual machine again",
	dcbSection:          "set it with dcb",
	eswitchSection:      "unbind the virtual functions, and set it with 'devlink dev eswitch'",
	timestampingSection: "restart the program that asked for it, such as ptp4l or chronyd",
	sysctlSection:       "set it with sysctl",
}

// retired are keys of the first release, which named what is now replayed under others.
var retired = &section{keys: []string{"foreign/", "tc.", "xdp", "tcx", "route/more"}}

// Review goes through the settings that are missing from the named NIC. It
// describes those that are still pending, with how to get each back. It also returns
// the keys of those that nobody needs any more, and of those that no later replay may put back.
func (k *Keeper) Review(ctx context.Context, name string, missing nic.Settings) (pending, lapsed, final []string) {
	k.notePending(missing, true)
	parts, byRemedy, declined := planOf(missing), map[string][]string{}, k.takeDeclined()
	cookies := parts.spaces()
	for p, settings := range parts {
		gone, advice := k.lapsed(ctx, p, cookies[p.space], settings), adviceFor(p, name)
		_, linkMissing := settings[keyLink]
		for key, s := range settings {
			whole := p.prefix() + key
			// By the next replay, the host may have come to rely on the new index.
			if !s.Unreplayable && (declined[whole] || key == keyIndex && !linkMissing) {
				final, s.Unreplayable = append(final, whole), true
			}
			switch addr, _ := addressIn(key); {
			case gone(key), retired.owns(key), addressSection.owns(key) && k.Host.Managers.Listed(addr):
				lapsed = append(lapsed, whole)
			case !linkMissing || key == keyLink: // The rest went with it.
				remedy := advice(key, s)
				byRemedy[remedy] = append(byRemedy[remedy], whole)
			}
		}
	}
	const most = 10
	for _, remedy := range slices.Sorted(maps.Keys(byRemedy)) {
		keys := slices.Sorted(slices.Values(byRemedy[remedy]))
		if len(keys) > most {
			keys = append(keys[:most], fmt.Sprintf("and %d more", len(keys)-most))
		}
		pending = append(pending, fmt.Sprintf("%s (%s)", strings.Join(keys, ", "), remedy))
	}
	return pending, lapsed, final
}

// lapsed returns a test for the settings of a place whose namespace, program or firewall has ended.
func (k *Keeper) lapsed(ctx context.Context, p place, cookie uint64, settings nic.Settings) func(key string) bool {
	gone := map[string]bool{}
	look := func() error {
		for key, s := range settings {
			gone[key] = socketSection.owns(key) && sockets.Lapsed(ctx, s) || nftSection.owns(key) && nft.Lapsed(ctx, s)
		}
		return nil
	}
	if p.space == "" {
		_ = look()
		return func(key string) bool { return gone[key] }
	}
	if cookie == 0 {
		cookie = k.Host.Namespaces.Labelled(ctx, nameIn(p.space))
	}
	ns, err := k.Host.Namespaces.Open(ctx, cookie)
	if err == nil {
		_ = errors.Join(netns.Do(ns, look), ns.Close()) // In doubt it is pending.
	}
	return func(key string) bool { return gone[key] || errors.Is(err, netns.ErrGone) }
}

func adviceFor(p place, link string) func(key string, s nic.Setting) string {
	if p.link != "" && p.link != wholeStack {
		link = nameIn(p.link)
	}
	return func(key string, s nic.Setting) string {
		switch {
		case managerSection.owns(key):
			return "hand it back with '" + managers.Advice(key, s, link) + "'"
		case s.Unreplayable && addressSection.owns(key):
			return "someone removed it during the reset: add it with 'ip address', or unset this"
		case s.Owner != "":
			return "it is for " + s.Owner + " to bring back"
		case key == keyLink && s.Value == kindVF:
			return "give the virtual function its name and namespace again with 'ip link'"
		case key == keyLink:
			return "create the interface again, or restart what made it"
		}
		for section, remedy := range remedies {
			if section.owns(key) {
				return remedy
			}
		}
		return "set it again; 'nicwarden get' has its value"
	}
}
