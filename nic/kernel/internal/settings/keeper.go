package settings

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/managers"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/netns"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/programs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/sockets"
)

// A Host is what all Keepers share. It is safe for concurrent use.
type Host struct {
	Namespaces netns.Census
	Managers   managers.Finder
	Sockets    sockets.Scanner
	// Supervised reports whether an interface has a Keeper of its own.
	Supervised func(index uint32) bool
}

// A Keeper reads and applies the settings of one NIC. It is safe for concurrent use.
type Keeper struct {
	Host     *Host
	Programs programs.Holder
	// LeaveSockets keeps it from touching other programs' sockets.
	LeaveSockets atomic.Bool

	mu       sync.Mutex
	last     map[*section]*found // guarded by mu; each device section's last good reading
	owed     nic.Settings        // guarded by mu; what may yet have to be put back, less routes
	stock    Stock               // guarded by mu
	restored []string            // guarded by mu; the sockets that nobody has been told of
}

// A Stock sums up the last reading of a NIC in service.
type Stock struct {
	Managers []string
	// Unreplayable names what would end with the interface, and Sessions what even link down ends.
	Unreplayable, Sessions []string
}

// Stock never blocks.
func (k *Keeper) Stock() Stock {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.stock
}

func (k *Keeper) takeStock(links []nl.Link, all nic.Settings) {
	var stock Stock
	for _, link := range links {
		for key := range k.Host.Managers.Of(link) {
			stock.Managers = append(stock.Managers, strings.TrimPrefix(key, managers.KeyPrefix))
		}
	}
	for key, s := range all {
		if !s.Unreplayable {
			continue
		}
		switch _, rest := splitKey(key); rest {
		case keyMaster: // Its switch attaches it again.
		case keyPPPoE:
			stock.Sessions = append(stock.Sessions, key)
		default:
			stock.Unreplayable = append(stock.Unreplayable, key)
		}
	}
	for _, list := range []*[]string{&stock.Managers, &stock.Unreplayable, &stock.Sessions} {
		slices.Sort(*list)
		*list = slices.Compact(*list)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stock = stock
}

// Forget is for when the NIC has a new interface.
func (k *Keeper) Forget() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last = nil
}

func (k *Keeper) owe(all nic.Settings) {
	owed := nic.Settings{}
	for key, s := range all {
		if !strings.HasPrefix(key, "route/") {
			owed[key] = s
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.owed = owed
}

func (k *Keeper) owing() nic.Settings {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.owed
}
