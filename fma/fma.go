// Package fma turns ereports into diagnoses, after illumos's fault manager. SERD
// engines count errors, one problem opens one case, and only this package
// decides to retire a NIC.
package fma

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
)

// Store keeps cases and counts. Only Sync may block. *state.Store is one.
type Store interface {
	Notes() (notes map[string]json.RawMessage, whole bool)
	PutNote(key string, value json.RawMessage)
	Sync(ctx context.Context) error
}

// ErrBusy from a Host's Pin says that the NIC is out of service, and may be asked again.
var ErrBusy = errors.New("the NIC is out of service")

// Host is what the Manager knows of the NICs, and can do to them.
type Host interface {
	NICs() []NIC
	// Pin makes and pins those of the settings that a NIC has, and returns their keys.
	Pin(ctx context.Context, n NIC, settings map[string]string) ([]string, error)
	// Retire starts or ends a stranded NIC's retirement.
	Retire(n NIC, retire bool)
}

// A NIC is one of the host's.
type NIC struct {
	Name, Address, MAC string

	Armed    bool // nicwarden may change it
	Works    bool // it is in service, with a link
	Stranded bool // no reset has cured it
	Retired  bool
	Settling bool // it has passed its check, and only the host's settings keep it lost

	Port      bool // of a bond, a bridge or the like
	TeamWorks bool // another member of its bond works
	Gateway   bool // it has a default route
}

// Config is what a Manager needs. Every field is required, and no function may block.
type Config struct {
	Store Store
	Host  Host
	// Post takes the ereports that tell of cases. It must not call the Manager.
	Post func(ereports.Ereport)
	// Opened takes each new case. It must not call the Manager.
	Opened func(Case)
}

// A Policy says when to open a case, and what to do then.
type Policy struct {
	Device      Limit // errors of the device, an incident counting as one
	Correctable Limit // correctable PCIe errors of one type
	Poisoned    Limit // non-fatal poisoned packets
	Link        Limit // ereports of damaged frames or flapping
	Thermal     Limit
	// Lost is how long a loss, and Impaired how long a degradation, may last.
	Lost, Impaired time.Duration

	ApplyCures bool // make and pin a driver's lasting cure
	Retire     bool // stop retrying an incurable NIC, while another path works
}

// DefaultPolicy has illumos's limits, where it has any.
func DefaultPolicy() Policy {
	return Policy{
		Device: Limit{6, 2 * time.Hour}, Correctable: Limit{6, 2 * time.Hour}, Poisoned: Limit{3, 168 * time.Hour},
		Link: Limit{6, 2 * time.Hour}, Thermal: Limit{1, 24 * time.Hour},
		Lost: 30 * time.Second, Impaired: 10 * time.Minute,
	}
}

// A Manager diagnoses a host's NICs. It is safe for concurrent use.
type Manager struct {
	cfg  Config
	wake chan struct{}

	mu       sync.Mutex
	policy   Policy              // guarded by mu
	subjects map[string]*subject // guarded by mu; by the key of their note
	cases    []*Case             // guarded by mu; oldest first
	loaded   bool                // guarded by mu
}

// New returns a Manager that goes on from what the store holds.
func New(cfg Config, p Policy) *Manager {
	m := &Manager{cfg: cfg, policy: p, subjects: map[string]*subject{}, wake: make(chan struct{}, 1)}
	m.load()
	return m
}

// SetPolicy changes the policy from now on.
func (m *Manager) SetPolicy(p Policy) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.policy = p
	m.rouse()
}

func (m *Manager) rouse() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// Run watches the deadlines and acts on the cases until ctx ends.
func (m *Manager) Run(ctx context.Context) {
	var curing sync.WaitGroup
	defer curing.Wait()
	for {
		var again <-chan time.Time
		if wait := m.review(ctx, &curing); wait > 0 {
			again = time.After(wait)
		}
		select {
		case <-ctx.Done():
			return
		case <-again:
		case <-m.wake:
		}
	}
}
