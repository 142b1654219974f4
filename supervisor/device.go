package supervisor

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/base/loss"
	"github.com/nicwarden/nicwarden/nic"
)

// Deadlines, as multiples of the command timeout.
const (
	applyFactor = 6  // each ring or channel change can restart the driver
	resetFactor = 12 // some drivers load firmware for half a minute
	// firstReadFactor is for a host whose size is not known yet.
	firstReadFactor = 60
	// Steps that a recovery can do without get a fraction of it instead.
	optionalDivisor = 5
)

const (
	// handBackLimit only backs up the tracker's own patience.
	handBackLimit = 20 * time.Second
)

// A device is a nic.Device whose every call has a deadline. Each kind of call
// has its own slot, so that a stuck one cannot hold up the reset that frees it.
type device struct {
	raw     nic.Device
	tracker dependencyTracker // nil unless raw is one
	timeout time.Duration
	size    int           // how many settings it has
	grace   time.Duration // of its driver, in the last sample

	slots struct {
		sample, watch, query, evidence, probe, learn, capture, read, apply, drop, pass, revive, member, handBack, review deadline.Slot
	}
	resets map[nic.Rung]*deadline.Slot

	dropping   bool
	resetCount uint64
	reports    []nic.Report   // that peek has kept
	busErrors  []nic.BusError // likewise

	made time.Time
	due  atomic.Int64 // since made: when the machine should next be heard from
}

func newDevice(raw nic.Device, timeout time.Duration) *device {
	d := &device{raw: raw, timeout: timeout, made: time.Now(), resets: map[nic.Rung]*deadline.Slot{}}
	d.tracker, _ = raw.(dependencyTracker)
	for _, rung := range nic.Ladder() {
		d.resets[rung] = new(deadline.Slot)
	}
	return d
}

// allow notes that the machine is about to wait for at most limit, and returns that.
// Many settings add time, for the machine's own work on them before its next wait.
func (d *device) allow(limit time.Duration) time.Duration {
	d.due.Store(int64(time.Since(d.made) + limit + d.scaled(time.Second) - time.Second))
	return limit
}

func (d *device) scaled(limit time.Duration) time.Duration {
	return loss.Scale(limit, d.size)
}

// overdue is 0 for a machine that has yet to be started, however long the others take to be added.
func (d *device) overdue() time.Duration {
	due := time.Duration(d.due.Load())
	if due == 0 {
		return 0
	}
	return time.Since(d.made) - due
}

func do(ctx context.Context, in *deadline.Slot, limit time.Duration, call func(context.Context) error) error {
	_, err := deadline.Call(ctx, in, limit, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
	return err
}

func (d *device) sample(ctx context.Context) (nic.Sample, error) {
	s, err := deadline.Call(ctx, &d.slots.sample, d.allow(d.timeout), d.raw.Sample)
	if err == nil {
		s.Reports, s.Bus.Errors = append(d.reports, s.Reports...), append(d.busErrors, s.Bus.Errors...)
		d.reports, d.busErrors, d.grace = nil, nil, s.Grace
	}
	return s, err
}

// peek takes a sample, and keeps for the next what a device tells only once.
func (d *device) peek(ctx context.Context) (nic.Sample, error) {
	s, err := d.sample(ctx)
	if err == nil {
		d.reports, d.busErrors = s.Reports, s.Bus.Errors
	}
	return s, err
}

// startQuery has no deadline of its own: the watchdog times it.
func (d *device) startQuery(ctx context.Context, detail bool) <-chan deadline.Result[nic.Answer] {
	return deadline.Start(ctx, &d.slots.watch, func(ctx context.Context) (nic.Answer, error) { return d.raw.Query(ctx, detail) })
}

func (d *device) query(ctx context.Context, detail bool) (nic.Answer, error) {
	return deadline.Call(ctx, &d.slots.query, d.allow(d.timeout), func(ctx context.Context) (nic.Answer, error) { return d.raw.Query(ctx, detail) })
}

// evidence is not worth a longer outage.
func (d *device) evidence(ctx context.Context) map[string]string {
	limit := d.allow(d.timeout / optionalDivisor / optionalDivisor)
	e, _ := deadline.Call(ctx, &d.slots.evidence, limit, func(ctx context.Context) (map[string]string, error) {
		ctx, cancel := context.WithTimeout(ctx, limit) // Call sets no deadline, and the device needs one to return what it has in time.
		defer cancel()
		return d.raw.Evidence(ctx)
	})
	return e
}

func (d *device) probe(ctx context.Context, p nic.Probe) error {
	if p == 0 {
		return nil
	}
	return do(ctx, &d.slots.probe, d.allow(d.timeout/optionalDivisor), func(ctx context.Context) error { return d.raw.Probe(ctx, p) })
}

func (d *device) settings(scope nic.Scope) func(context.Context) (nic.Snapshot, error) {
	return func(ctx context.Context) (nic.Snapshot, error) { return d.raw.Settings(ctx, scope) }
}

// startLearning has no deadline either: nothing waits for it.
func (d *device) startLearning(ctx context.Context, scope nic.Scope) <-chan deadline.Result[nic.Snapshot] {
	return deadline.Start(ctx, &d.slots.learn, d.settings(scope))
}

func (d *device) read(ctx context.Context) (nic.Snapshot, error) {
	return deadline.Call(ctx, &d.slots.read, d.allow(d.scaled(d.timeout)), d.settings(nic.ScopeAll))
}

func (d *device) apply(ctx context.Context, want nic.Settings) error {
	return do(ctx, &d.slots.apply, d.allow(d.scaled(applyFactor*d.timeout)), func(ctx context.Context) error { return d.raw.Apply(ctx, want) })
}

func (d *device) drop(ctx context.Context) error {
	d.dropping = true
	return do(ctx, &d.slots.drop, d.allow(d.timeout/optionalDivisor), d.raw.Drop)
}

func (d *device) pass(ctx context.Context) error {
	d.dropping = false
	return do(ctx, &d.slots.pass, d.allow(d.timeout/optionalDivisor), d.raw.Pass)
}

func (d *device) revive(ctx context.Context) error {
	return do(ctx, &d.slots.revive, d.allow(max(resetFactor*d.timeout, d.grace+d.timeout)), d.raw.Revive)
}

func (d *device) resetLimit(rung nic.Rung) time.Duration {
	if rung == nic.RungMend || rung == nic.RungLink {
		return d.timeout
	}
	return resetFactor * d.timeout
}

func (d *device) reset(ctx context.Context, o nic.Offer) error {
	err := do(ctx, d.resets[o.Rung], d.allow(d.resetLimit(o.Rung)), func(ctx context.Context) error { return d.raw.Reset(ctx, o) })
	if !refused(err) {
		d.resetCount++
	}
	return err
}

// onMember makes a call of a member of the device's bond, which may be itself.
func (d *device) onMember(ctx context.Context, which nic.Device, call func(member, context.Context) error) error {
	m, ok := which.(member)
	if !ok {
		return errors.ErrUnsupported
	}
	return do(ctx, &d.slots.member, d.allow(d.timeout), func(ctx context.Context) error { return call(m, ctx) })
}

// An admitter is a device whose settings take so long to read that traffic should not wait for it.
type admitter interface {
	// Admit stops dropping frames until the next Drop. In all else drop-mode lasts until Pass.
	Admit(ctx context.Context) error
}

// admits leaves out a member whose bond works without it: no traffic waits for that.
func (d *device) admits() bool {
	_, ok := d.raw.(admitter)
	return ok && !d.raw.Info().TeamWorks
}

func (d *device) admit(ctx context.Context) error {
	return do(ctx, &d.slots.pass, d.allow(d.timeout/optionalDivisor), d.raw.(admitter).Admit)
}
