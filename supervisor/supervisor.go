// Package supervisor runs one state machine for each NIC. It watches the
// device, and on a fault takes it through drop-mode, reset and replay back into
// service. It knows no back end, only the nic.Device contract.
package supervisor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/nicname"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

var (
	// ErrUnknownNIC is returned for a name that matches no supervised NIC.
	ErrUnknownNIC = errors.New("no such NIC is supervised")
	// ErrDropMode is returned for a change to a NIC that is being recovered.
	ErrDropMode = errors.New("is in drop-mode")
	// ErrBusy is returned for upkeep of, or a change to, a NIC that is not in service.
	ErrBusy = errors.New("the NIC is not in service")
	// ErrInvalid is returned for a key, value or rung that a NIC does not have.
	ErrInvalid = errors.New("nothing was changed")
)

// Store keeps the records. Only Sync may block. *state.Store is one.
type Store interface {
	Get(id nic.Identity) state.Record
	Put(r state.Record)
	Sync(ctx context.Context) error
}

// History takes ereports, and must not block. *ereports.Log is one.
type History interface {
	Post(e ereports.Ereport)
}

// Config is what a Supervisor needs. Every field is required.
type Config struct {
	Store   Store
	History History
	Logger  *slog.Logger
	// Boot names this boot of the host. Learned settings do not outlive it.
	Boot string
}

// A Policy says how to treat one NIC.
type Policy struct {
	// Observe reports faults, and sends and writes nothing to the device.
	Observe  bool
	Watchdog watchdog.Config
	// LinkTimeout is how long a recovery stays in drop-mode for the link to
	// return. A link that takes longer is awaited outside it.
	LinkTimeout time.Duration
	// SilencePatience is how long silence alone must last to earn its one reset. 0 is the default.
	SilencePatience time.Duration
	// Highest is the harshest rung allowed.
	Highest nic.Rung
	// DestroyAssignedVFs allows rungs that take a virtual function from a virtual machine.
	DestroyAssignedVFs bool
	// LeaveSockets keeps a replay from restoring other programs' sockets.
	LeaveSockets bool
	// Poll takes every sample on the clock, even if the back end could watch the NIC between them.
	Poll bool
	// Pins are values as a person typed them. They outrank those of Set, and are not stored.
	Pins map[string]string
}

// DefaultPolicy returns the policy for a NIC that is to be recovered.
func DefaultPolicy() Policy {
	return Policy{Watchdog: watchdog.Defaults(), LinkTimeout: 10 * time.Second, SilencePatience: time.Minute, Highest: nic.RungRemove}
}

// A Supervisor supervises NICs. It is safe for concurrent use.
type Supervisor struct {
	cfg      Config
	claims   claims
	deciding sync.Mutex // held from a choice until its phase shows
	running  sync.WaitGroup

	mu       sync.Mutex
	machines []*machine     // guarded by mu
	start    func(*machine) // guarded by mu; set while Run runs
}

// New returns a Supervisor with no NICs.
func New(cfg Config) *Supervisor { return &Supervisor{cfg: cfg} }

// Add puts a device under supervision, before or during Run. The caller closes
// it after Run has returned.
func (s *Supervisor) Add(dev nic.Device, p Policy) {
	m := newMachine(s, dev, p)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.machines = append(s.machines, m)
	if s.start != nil {
		s.start(m)
	}
}

// Remove ends a device's supervision as the end of Run would, and waits for that.
func (s *Supervisor) Remove(dev nic.Device) {
	its := func(m *machine) bool { return m.dev.raw == dev }
	s.mu.Lock()
	var stop func()
	if i := slices.IndexFunc(s.machines, its); i >= 0 {
		stop = s.machines[i].stop
	}
	s.mu.Unlock()
	if stop != nil {
		stop()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.machines = slices.DeleteFunc(s.machines, its)
}

// Run supervises until ctx ends. A reset that is under way is then completed
// and replayed first, so that stopping never strands a device.
func (s *Supervisor) Run(ctx context.Context) {
	s.mu.Lock()
	s.start = func(m *machine) {
		ctx, cancel := context.WithCancel(ctx)
		done := make(chan struct{})
		m.stop = func() { cancel(); <-done }
		m.dev.allow(m.dev.timeout)
		s.running.Go(func() {
			defer close(done)
			m.run(ctx)
		})
	}
	for _, m := range s.machines {
		s.start(m)
	}
	s.mu.Unlock()
	<-ctx.Done()
	s.mu.Lock()
	s.start = nil
	s.mu.Unlock()
	s.running.Wait()
}

func (s *Supervisor) all() []*machine {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.machines)
}

func (s *Supervisor) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.machines)
}

// find takes a name, a permanent MAC or a bus address.
func (s *Supervisor) find(name string) (*machine, error) {
	var names []string
	var absent *machine
	for _, m := range s.all() {
		v, _ := m.board.read()
		names = append(names, v.id.Name)
		if name != v.id.Key() && !nicname.Matches(name, v.id.Name, v.id.Address, v.id.MAC) {
			continue
		}
		if v.service() != Absent {
			return m, nil
		}
		absent = m
	}
	if absent != nil {
		return absent, nil
	}
	return nil, fmt.Errorf("%q: %w; use one of: %s", name, ErrUnknownNIC, strings.Join(names, ", "))
}
