package probe

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/settings"
)

const (
	mostNeighbours = 4
	mostPaths      = 16
	surveyEvery    = 30 * time.Second
)

// A path is an interface whose frames leave through the NIC.
type path struct {
	name  string
	index uint32
	mac   net.HardwareAddr
	tags  []byte
}

type neighbour struct {
	path         path
	addr, source netip.Addr
	mac          net.HardwareAddr
	rank         int
	answered     bool
}

// paths returns link and the interfaces stacked on it.
func paths(c *nl.Conn, link nl.Link) []path {
	all := []path{{name: link.Name, index: link.Index(), mac: link.MAC()}}
	for i := 0; i < len(all); i++ {
		for _, name := range sysfs.List(sysfs.Net+"/"+all[i].name, "upper_") {
			if len(all) == mostPaths {
				return all
			}
			upper, err := c.LinkNamed(name)
			if err != nil {
				continue
			}
			p := path{name: name, index: upper.Index(), mac: upper.MAC(), tags: all[i].tags}
			const loadBalancedBySlaveMAC = 5 // balance-tlb and balance-alb
			switch kind, data := upper.Kind(); {
			case kind == "vlan":
				tag := be.AppendUint16(slices.Clone(data.Bytes(unix.IFLA_VLAN_PROTOCOL)), uint16(data.Uint(unix.IFLA_VLAN_ID)))
				p.tags = slices.Concat(p.tags, tag)
			case kind == "bond" && data.Uint(unix.IFLA_BOND_MODE) < loadBalancedBySlaveMAC, kind == "bridge", kind == "macvlan":
			default:
				continue
			}
			all = append(all, p)
		}
	}
	return all
}

// Due reports whether Survey should run even though nothing has changed.
func (p *Prober) Due() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return time.Since(p.surveyed) > surveyEvery || !slices.ContainsFunc(p.neighbours, func(n *neighbour) bool { return n.answered })
}

// Survey picks the neighbours to question. Those that have answered stay, even
// when the kernel has given them up: their silence is the evidence.
func (p *Prober) Survey(c *nl.Conn, link nl.Link) error {
	p.mu.Lock()
	var known []neighbour
	for _, n := range p.neighbours {
		known = append(known, *n)
	}
	p.mu.Unlock()

	var found []*neighbour
	for _, path := range paths(c, link) {
		more, err := p.candidates(c, path, known)
		if err != nil {
			return err
		}
		found = append(found, more...)
	}
	slices.SortStableFunc(found, func(a, b *neighbour) int { return cmp.Compare(b.rank, a.rank) })

	p.mu.Lock()
	defer p.mu.Unlock()
	p.neighbours, p.surveyed = found[:min(len(found), mostNeighbours)], time.Now()
	return nil
}

func (p *Prober) candidates(c *nl.Conn, path path, known []neighbour) ([]*neighbour, error) {
	own, err := c.Dump(unix.RTM_GETADDR, nl.Message{Header: nl.Header(unix.SizeofIfAddrmsg, unix.AF_UNSPEC, path.index)}, nil)
	// A question claims its source, which may move to another host while the NIC is away.
	own = slices.DeleteFunc(own, func(m nl.Message) bool { return p.Floats != nil && p.Floats(settings.Prefix(m).Addr()) })
	if err != nil || len(own) == 0 || len(path.mac) != 6 {
		return nil, err
	}
	const usable = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE | unix.NUD_PERMANENT
	entries, err := c.Neighbours(path.index, usable, 0)
	if err != nil {
		return nil, err
	}
	var found []*neighbour
	add := func(n neighbour) {
		n.path, n.source = path, sourceFor(n.addr, own)
		if n.source.IsValid() && len(n.mac) == 6 && !slices.ContainsFunc(found, func(o *neighbour) bool { return o.addr == n.addr }) {
			found = append(found, &n)
		}
	}
	for _, e := range entries {
		n := neighbour{mac: e.Attrs.Bytes(unix.NDA_LLADDR), rank: 1}
		n.addr, _ = netip.AddrFromSlice(e.Attrs.Bytes(unix.NDA_DST))
		if e.NeighbourState()&unix.NUD_STALE == 0 {
			n.rank++
		}
		if i := slices.IndexFunc(known, func(k neighbour) bool { return k.addr == n.addr }); i >= 0 {
			// One that has not answered makes room for another.
			n.answered, n.rank = known[i].answered, 0
			if n.answered {
				n.rank = 4
			}
		}
		add(n)
	}
	for _, k := range known {
		if k.answered && k.path.name == path.name {
			k.rank = 1
			add(k)
		}
	}
	return found, nil
}

// sourceFor picks one of the host's addresses, if it can on the neighbour's subnet.
func sourceFor(to netip.Addr, own []nl.Message) netip.Addr {
	var best netip.Addr
	for _, m := range own {
		prefix := settings.Prefix(m)
		if prefix.Addr().Is4() != to.Is4() || m.Header[2]&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0 {
			continue
		}
		if prefix.Contains(to) {
			return prefix.Addr()
		}
		best = cmp.Or(best, prefix.Addr())
	}
	return best
}

// AddressGone stops the questions that are asked from an interface which has
// lost an address. They would claim it, and it may have moved to another host.
func (p *Prober) AddressGone(index uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.neighbours = slices.DeleteFunc(p.neighbours, func(n *neighbour) bool { return n.path.index == index })
}

// SolicitRouters asks for the routes that the kernel learns from advertisements,
// and that a replay therefore leaves out.
func SolicitRouters(c *nl.Conn, link nl.Link) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
	if err != nil {
		return
	}
	defer unix.Close(fd) //nolint:errcheck // Datagrams only.
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 255)
	for _, p := range paths(c, link) {
		if settings.AcceptsRouters(p.name) {
			// If this fails, the kernel's own solicitation follows within seconds.
			_ = unix.Sendto(fd, []byte{routerSolicitation, 0, 0, 0, 0, 0, 0, 0}, 0,
				&unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllRouters().As16(), ZoneId: p.index})
		}
	}
}
