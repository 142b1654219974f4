package settings

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/fib"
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
	// CatchUp is needed by a Keeper with Routes. It delivers the events that are on their way.
	CatchUp func()
}

// A Keeper reads and applies the settings of one NIC. It is safe for concurrent use.
type Keeper struct {
	Host     *Host
	Programs programs.Holder
	// LeaveSockets keeps it from touching other programs' sockets.
	LeaveSockets atomic.Bool
	// Routes, if set, spares it other interfaces' routes.
	Routes *fib.Watch
	// Refocus, if set, is called when its Interest has changed. If that has
	// widened, events may have been missed since the reading began.
	Refocus func(widened bool)

	interest       atomic.Pointer[Interest]
	looked         atomic.Bool // it has asked who manages the NIC
	eswitchReading deadline.Slot

	mu       sync.Mutex
	last     map[*section]*found // guarded by mu; each device section's last good reading
	summary  Summary             // guarded by mu
	pending  pending             // guarded by mu
	declined map[string]bool     // guarded by mu; the addresses that someone else removed
	restored []string            // guarded by mu; the sockets that nobody has been told of
	// The routes of the last reading, and those that the next is to look for if it follows a replay.
	lastRoutes, readBack routeClasses // guarded by mu; never changed in place
}

// pending is what may yet have to be put back. Its maps are never changed.
type pending struct {
	all     nic.Settings // less the NIC's routes
	plan    plan         // the same
	missing nic.Settings // at the last review, and so before any replay in hand
}

// A Summary sums up the last reading of a NIC in service.
type Summary struct {
	Managers []string
	// Unreplayable names what would end with the interface, and Sessions what even link down ends.
	Unreplayable, Sessions []string
}

// Summary never blocks.
func (k *Keeper) Summary() Summary {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.summary
}

func (k *Keeper) summarise(links []nl.Link, all nic.Settings) {
	var summary Summary
	for _, link := range links {
		for key := range k.Host.Managers.Of(link) {
			summary.Managers = append(summary.Managers, strings.TrimPrefix(key, managers.KeyPrefix))
		}
	}
	for key, s := range all {
		if !s.Unreplayable {
			continue
		}
		switch _, rest := splitKey(key); {
		case rest == keyMaster: // Its switch attaches it again.
		case assignedSection.owns(rest): // The offers name it.
		case rest == keyPPPoE:
			summary.Sessions = append(summary.Sessions, key)
		default:
			summary.Unreplayable = append(summary.Unreplayable, key)
		}
	}
	for _, list := range []*[]string{&summary.Managers, &summary.Unreplayable, &summary.Sessions} {
		slices.Sort(*list)
		*list = slices.Compact(*list)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.summary = summary
}

// Forget is for when the NIC has a new interface.
func (k *Keeper) Forget() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last = nil
}

func (k *Keeper) notePending(all nic.Settings, reviewed bool) {
	d := pending{all: nic.Settings{}}
	for key, s := range all {
		if !strings.HasPrefix(key, routePrefix) {
			d.all[key] = s
		}
	}
	d.plan = planOf(d.all)
	k.mu.Lock()
	defer k.mu.Unlock()
	d.missing = k.pending.missing
	if reviewed {
		d.missing = d.all
	}
	k.pending = d
}

func (k *Keeper) pendingNow() pending {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.pending
}

func (k *Keeper) decline(key string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.declined == nil {
		k.declined = map[string]bool{}
	}
	k.declined[key] = true
}

// takeDeclined returns what decline was told since the last call.
func (k *Keeper) takeDeclined() map[string]bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	keys := k.declined
	k.declined = nil
	return keys
}
