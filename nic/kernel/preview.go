package kernel

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/diagnosis/forecast"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/gate"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/sockets"
)

// A preview is a read-only device that describes itself as an armed one would.
type preview struct {
	*device

	state        sync.Mutex
	supposed     forecast.State // guarded by state
	leaveSockets bool           // guarded by state
	restorable   []string       // guarded by state; the keys of sockets that are unreplayable only to an observer
}

var _ forecast.Device = (*preview)(nil)

// Preview is Open with readOnly set, for a Supervisor's Forecast: the device
// reports the checks and rungs that it would have if it were armed.
// To the host's other devices it counts as armed only if armed is set.
func (h *Host) Preview(ctx context.Context, id nic.Identity, armed bool) (nic.Device, error) {
	dev, err := h.Open(ctx, id, true)
	if err != nil {
		return nil, err
	}
	d := dev.(*device)
	d.armed.Store(armed)
	// It may have failed already, and must then not be taken for the baseline.
	if b := d.bound.Load(); b != nil && b.pci != nil {
		if flags, _ := b.flags.Number(); flags&unix.IFF_UP != 0 {
			_, a := d.where()
			b.pci.Presume(&a.Baseline)
			d.update(func(now *location) { now.Baseline.Command = a.Baseline.Command })
		}
	}
	return &preview{device: d}, nil
}

// LeaveSockets only notes what an armed device would be told.
func (p *preview) LeaveSockets(leave bool) {
	p.state.Lock()
	defer p.state.Unlock()
	p.leaveSockets = leave
}

func (p *preview) replayed() []string {
	p.state.Lock()
	defer p.state.Unlock()
	if p.leaveSockets {
		return nil
	}
	return p.restorable
}

func (p *preview) Info() nic.Info {
	info, replayed := p.device.Info(), p.replayed()
	if b := p.bound.Load(); b != nil {
		info.Checks = b.checks(false, len(p.health.latest()) > 0)
	}
	for i, o := range info.Rungs {
		info.Rungs[i].Destroys = slices.DeleteFunc(slices.Clone(o.Destroys), func(key string) bool { return slices.Contains(replayed, key) })
	}
	return info
}

// Query also waits for the reading of the health reporters that it starts.
func (p *preview) Query(ctx context.Context, detail bool) (nic.Answer, error) {
	a, err := p.device.Query(ctx, detail)
	for p.health.reading.Load() && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}
	return a, err
}

func (p *preview) Settings(ctx context.Context, scope nic.Scope) (nic.Snapshot, error) {
	snap, err := p.device.Settings(ctx, scope)
	if err != nil {
		return snap, err
	}
	restorable, err := sockets.Restorable(ctx, snap.Settings)
	p.state.Lock()
	p.restorable = restorable
	p.state.Unlock()
	for _, key := range p.replayed() {
		s := snap.Settings[key]
		s.Unreplayable = false
		snap.Settings[key] = s
	}
	return snap, err
}

func (p *preview) Suppose(s forecast.State) bool {
	b := p.last.Load()
	if b == nil || s.Bus&nic.BusStopped != 0 && b.virtio == "" || s.Bus&^nic.BusStopped != 0 && b.pci == nil {
		return false
	}
	p.state.Lock()
	defer p.state.Unlock()
	p.supposed = s
	p.unmendable.Store(b.virtio != "" && s.Bus&cutOff != 0)
	return true
}

func (p *preview) Refusal(ctx context.Context, offer nic.Offer) error {
	b, c, err := p.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	p.state.Lock()
	supposed := p.supposed
	p.state.Unlock()
	r := reset{device: p.device, offer: offer, at: p.site(c), ctx: ctx, c: c, b: b, bus: supposed.Bus, stuck: func() bool { return supposed.LockStuck }}
	return r.refusal()
}

func (p *preview) Lacks() (checks map[string]string, rungs map[nic.Rung]string) {
	id, a := p.where()
	info, at := p.Info(), site{location: a, name: id.Name, driver: p.facts(), lockedDown: pcibus.LockedDown()}
	rungs, checks = map[nic.Rung]string{}, at.whyNoChecks()
	for _, rung := range nic.Ladder() {
		if !slices.ContainsFunc(info.Rungs, func(o nic.Offer) bool { return o.Rung == rung }) {
			rungs[rung] = at.whyNot(rung)
		}
	}
	for _, check := range info.Checks {
		delete(checks, check)
	}
	return checks, rungs
}

// DropModeError says why an armed device could not load the program for drop-mode. It attaches nothing.
func (p *preview) DropModeError() error {
	g, err := gate.New()
	if err == nil {
		g.Close()
	}
	return err
}

// whyNoChecks gives the reason for each check that a device may lack, supposing that it does.
func (s site) whyNoChecks() map[string]string {
	why := map[string]string{
		"tx-queues":      "the driver has not been seen to count its bytes in flight (BQL), so test frames and counters stand in",
		"rx-registers":   "the layout of this driver's registers is not known",
		"devlink-health": "the driver has no health reporters",
		"aer":            "the device does not log PCIe errors",
		"pcie-link":      "the device shows no PCIe link",
	}
	if !s.PCI {
		for _, check := range []string{"pci-config", "pci-status", "aer", "pcie-link"} {
			why[check] = notPCI
		}
	}
	return why
}
