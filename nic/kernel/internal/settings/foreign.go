package settings

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// Namespaces finds the interfaces that other network namespaces have stacked on
// ours. The kernel lists them nowhere, so each namespace has to be visited. Its
// zero value is ready, and safe for concurrent use.
type Namespaces struct {
	mu      sync.Mutex
	byLower map[uint32][]foreignUpper // guarded by mu
	next    time.Time                 // guarded by mu; the earliest for another scan
}

type foreignUpper struct{ name, kind, mac string }

func (n *Namespaces) uppers(lower uint32) []foreignUpper {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.byLower[lower]
}

// Scan looks again, unless that would take more than a thousandth of the time.
func (n *Namespaces) Scan(ctx context.Context) {
	const duty = 1000
	began := time.Now()
	n.mu.Lock()
	due := !began.Before(n.next)
	if due {
		n.next = began.Add(time.Minute) // In case this scan gets stuck.
	}
	n.mu.Unlock()
	if !due {
		return
	}
	home, err := os.Open("/proc/self/ns/net")
	if err != nil {
		return
	}
	defer home.Close() //nolint:errcheck // Only read.
	named, _ := filepath.Glob("/run/netns/*")
	for _, pid := range sysfs.List("/proc", "") {
		if pid[0] >= '1' && pid[0] <= '9' {
			named = append(named, "/proc/"+pid+"/ns/net")
		}
	}
	found := map[uint32][]foreignUpper{}
	seen := map[uint64]bool{0: true, sysfs.Inode(home.Name()): true}
	for _, path := range named {
		if inode := sysfs.Inode(path); !seen[inode] {
			seen[inode] = true
			_ = visit(ctx, path, home, found) // It may be gone by now.
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.next = began.Add(min(duty*time.Since(began), 5*time.Minute))
	if ctx.Err() == nil {
		n.byLower = found
	}
}

func visit(ctx context.Context, path string, home *os.File, found map[uint32][]foreignUpper) error {
	ns, err := os.Open(path)
	if err != nil {
		return err
	}
	defer ns.Close() //nolint:errcheck // Only read.
	c, err := nl.DialIn(ctx, int(ns.Fd()))
	if err != nil {
		return err
	}
	defer c.Close()
	links, err := c.Dump(unix.RTM_GETLINK, nl.LinkMessage(0), nil)
	if err != nil {
		return err
	}
	id, err := c.Get(unix.RTM_GETNSID, nl.Message{Header: make([]byte, 4), Attrs: nl.Attrs{nl.U32(unix.NETNSA_FD, uint32(home.Fd()))}})
	if err != nil {
		return err
	}
	for _, m := range links {
		link := nl.Link{Message: m}
		kind, _ := link.Kind()
		if m.Attrs.Has(unix.IFLA_LINK_NETNSID) && m.Attrs.Uint(unix.IFLA_LINK_NETNSID) == id.Attrs.Uint(unix.NETNSA_NSID) && kind != "veth" && kind != "" {
			lower := uint32(m.Attrs.Uint(unix.IFLA_LINK))
			found[lower] = append(found[lower], foreignUpper{m.Attrs.Text(unix.IFLA_IFNAME), kind, link.MAC().String()})
		}
	}
	return nil
}

var foreignSection = &section{
	keys: []string{"foreign/"},
	read: func(t *target, out *found) error {
		for _, link := range t.links {
			for _, u := range t.foreign.uppers(link.Index()) {
				out.unreplayable("foreign/"+u.name+" "+u.mac, "a "+u.kind+" interface in another namespace")
			}
		}
		return nil
	},
}
