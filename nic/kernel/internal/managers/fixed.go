package managers

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// fixed sorts a link's addresses. While a manager's list cannot be trusted, only
// the oldest of each family and scope is the host's own.
type fixed struct {
	addrs   []netip.Addr // taken to be the host's own
	others  []netip.Addr
	settled time.Time // when last no address was on probation
}

// probation is how long an address that was behind another must be the oldest.
// A lease that lapsed is soon back; a host that was renumbered stays so.
const probation = 5 * time.Minute

func (x *fixed) holds(addr netip.Addr) bool { return x != nil && slices.Contains(x.addrs, addr) }

// fixedOn finds the link's own addresses, if a cluster manager runs.
func (f *Finder) fixedOn(ctx context.Context, link nl.Link) *fixed {
	f.mu.RLock()
	clusters, last := f.clusters, f.links[link.Name].fixed
	f.mu.RUnlock()
	if len(clusters) == 0 {
		return nil
	}
	dump := f.dump
	if dump == nil {
		dump = dumpAddresses
	}
	all, err := dump(ctx, link.Index())
	if err != nil {
		return last
	}
	unsure := slices.ContainsFunc(clusters, func(c cluster) bool { return c.unsure })
	x := fixed{settled: time.Now()}
	taken := map[[2]byte]bool{}
	for _, m := range oldestFirst(all) {
		addr, kind := local(m), [2]byte{m.Header[family], m.Header[ifaScope]}
		listed := m.Attrs.Uint(ifaProto) == unix.RTPROT_KEEPALIVED || slices.ContainsFunc(clusters, func(c cluster) bool { return c.addrs[addr] })
		switch suspect := unsure && !automatic(m); {
		case listed || suspect && taken[kind]:
			x.others = append(x.others, addr)
		case suspect && last != nil && slices.Contains(last.others, addr) && time.Since(last.settled) < probation:
			x.others, x.settled = append(x.others, addr), last.settled
		default:
			x.addrs, taken[kind] = append(x.addrs, addr), true
		}
	}
	return &x
}

func oldestFirst(all []nl.Message) []nl.Message {
	var v4, v6 []nl.Message
	for _, m := range all {
		if m.Header[family] == unix.AF_INET {
			v4 = append(v4, m)
		} else {
			v6 = append(v6, m)
		}
	}
	slices.Reverse(v6) // IPv6 lists the newest first.
	return append(v4, v6...)
}

func dumpAddresses(ctx context.Context, index uint32) ([]nl.Message, error) {
	c, err := nl.Dial(ctx)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	return c.Dump(unix.RTM_GETADDR, nl.Message{Header: nl.Header(unix.SizeofIfAddrmsg, unix.AF_UNSPEC, index)},
		func(h []byte) bool { return h[family] == unix.AF_INET || h[family] == unix.AF_INET6 })
}

// automatic reports whether an address came from SLAAC or DHCPv6.
func automatic(m nl.Message) bool {
	return m.Header[family] == unix.AF_INET6 && m.Header[ifaFlags]&unix.IFA_F_PERMANENT == 0
}

func local(m nl.Message) netip.Addr {
	if m.Attrs.Has(unix.IFA_LOCAL) {
		return ip(m.Attrs.Bytes(unix.IFA_LOCAL))
	}
	return ip(m.Attrs.Bytes(unix.IFA_ADDRESS))
}
