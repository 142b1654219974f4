package kernel

import (
	"sync/atomic"

	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

// A phy sees a pulled cable before the driver does. Most drivers look only every
// second or two, and until then it looks just like a stall.
type phy struct {
	tried    atomic.Bool
	believed atomic.Bool // it has shown a link that was there
	down     atomic.Bool // it shows none, and the driver has yet to agree
}

// check is for a device whose driver reports a carrier.
func (p *phy) check(name string, inDoubt bool) {
	first := !p.tried.Swap(true)
	if !first && (!p.believed.Load() || !inDoubt && !p.down.Load()) {
		return
	}
	up, ok := ethtool.PHYLink(name)
	if ok && !up {
		up, ok = ethtool.PHYLink(name) // The bit holds a past loss until it is read.
	}
	if first {
		p.believed.Store(ok && up)
	}
	p.down.Store(p.believed.Load() && ok && !up)
}
