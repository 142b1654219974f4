// Package nic is the contract between the supervisor and a network device,
// whatever drives it. Back ends live in sub-packages.
package nic

import (
	"context"
	"errors"
)

// A Device is one network port. It outlives the interface that shows it: a
// reset may destroy that and make another.
//
// Any method with a context may block for ever inside the kernel or the
// hardware. The caller then abandons the call and goes on to others, so methods
// must be safe for concurrent use, must hold no lock across a request to the
// device, and must do nothing further once their context has ended.
type Device interface {
	// Info describes the device as it was last seen. It never blocks.
	Info() Info

	// Sample reads the device's vital signs. It is called many times a
	// second, so it must be cheap and wait for no lock.
	Sample(ctx context.Context) (Sample, error)

	// Query makes a harmless request that the device must answer. It returns
	// only after any reconfiguration that was under way has ended.
	Query(ctx context.Context, detail bool) (Answer, error)

	// Evidence returns, by key, what a reset would destroy and no Sample holds.
	// It must be safe on a dead device.
	Evidence(ctx context.Context) (map[string]string, error)

	// Probe sends test frames, also in drop-mode. Later samples show the result.
	Probe(ctx context.Context, p Probe) error

	// Settings reads the current settings.
	Settings(ctx context.Context, scope Scope) (Snapshot, error)

	// Apply changes whatever differs from want, in dependency order, and
	// leaves the rest alone. It goes on past a failure and reports them all.
	Apply(ctx context.Context, want Settings) error

	// Drop starts drop-mode, or extends it to an interface that a reset has
	// made. Drop-mode must not outlast the process.
	Drop(ctx context.Context) error

	// Pass ends drop-mode.
	Pass(ctx context.Context) error

	// Reset resets the device, and no other but those that the offer hits.
	// Revive and Apply must follow.
	Reset(ctx context.Context, offer Offer) error

	// Revive completes any reset, also one that another process began, and
	// returns once the device has an interface again.
	Revive(ctx context.Context) error

	// Close releases what the back end holds, and leaves the device running.
	Close() error
}

var (
	// ErrAbsent is returned when the device has no interface at the moment.
	ErrAbsent = errors.New("the interface is gone")

	// ErrUnsafe is returned by Reset, before it changes anything, when the rung
	// could hang the host or harm another device.
	ErrUnsafe = errors.New("unsafe")
)

// Identity tells a device from all others. Address and MAC do that; names and
// indexes can change in a reset.
type Identity struct {
	Address string `json:"address"` // on its bus
	MAC     string `json:"mac"`     // permanent; empty if the device has none
	Name    string `json:"name"`    // of the interface, as last seen
	// Driven says that nicwarden runs its driver. It then has other settings.
	Driven bool `json:"driven,omitempty"`
	// Anchor is what the back end needs to revive the device in a new process.
	Anchor []byte `json:"anchor,omitempty"`
}

// Key is equal for identities of the same device in the same place.
func (id Identity) Key() string { return id.Address + " " + id.MAC }

// Info describes a device.
type Info struct {
	Identity
	Driver string
	Model  string
	Checks []string // the kinds of evidence that the device offers
	Rungs  []Offer  // gentlest first; of two for one rung, the better first

	Firmware string   // its version at the last full reading of the settings, if it has one
	Managers []string // the programs that configure it, or add addresses and routes

	Team      string // the bond that the device belongs to, if any
	TeamWorks bool   // another member of Team can carry traffic

	DriverPID int // of a driver that runs as a process; else 0
	// Alerts, if it is not nil, asks for the next sample to be taken at once.
	Alerts <-chan struct{}
}
