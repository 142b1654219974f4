package kernel

import (
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

// driverPoll is the longest that a driver takes to notice a lost link. Most
// look every second or two.
const driverPoll = 4 * time.Second

// A phy sees a pulled cable before the driver does, which until then looks
// just like a stall.
type phy struct {
	tried     atomic.Bool
	believed  atomic.Bool  // it has shown a link that was there
	downSince atomic.Int64 // on the clock of started; 0 while it shows one
}

var started = time.Now()

// linkLost is for a device whose driver reports a carrier.
func (p *phy) linkLost(name string, inDoubt bool) bool {
	if p.tried.Swap(true) && (!inDoubt || !p.believed.Load()) {
		return false
	}
	up, ok := ethtool.PHYLink(name)
	if ok && !up && !p.believed.Load() {
		up, ok = ethtool.PHYLink(name) // The bit holds a past loss until it is read.
	}
	if !ok || up || !p.believed.Load() {
		p.believed.CompareAndSwap(false, ok && up)
		p.downSince.Store(0)
		return false
	}
	now := time.Since(started)
	p.downSince.CompareAndSwap(0, int64(now))
	return now-time.Duration(p.downSince.Load()) < driverPoll
}

// agree notes that the driver has noticed too.
func (p *phy) agree() { p.downSince.Store(0) }
