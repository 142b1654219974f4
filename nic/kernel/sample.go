package kernel

import (
	"context"
	"errors"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// slowEvery spaces out the readings that no quick verdict depends on.
const slowEvery = time.Second

// A linkState is what the kernel announces each change of.
type linkState struct {
	up, operating bool
	changes       uint64 // of the carrier, whose event can be a second late
	events        uint64 // the device's count, at the last reading
}

func (d *device) Sample(ctx context.Context) (nic.Sample, error) {
	var s nic.Sample
	var err error
	if b := d.bound.Load(); b != nil {
		// An interface that is going fails its reads.
		if s, err = d.sample(b); err != nil && d.current() != b {
			s, err = nic.Sample{}, nil
		}
	}
	if ctx.Err() != nil { // Nobody would get the reports.
		return s, ctx.Err()
	}
	if err == nil {
		d.sampleDriver(&s)
	}
	if d.gate != nil {
		s.Discarded, _ = d.gate.Dropped()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	s.Plugs = d.plugs
	return s, err
}

// sampleDriver adds what the driver has said and done, with or without an interface.
func (d *device) sampleDriver(s *nic.Sample) {
	row, reports, bound := d.facts(), d.inbox.take(), false
	if !s.Present {
		d.keepLooking()
		bound = d.sampleWithoutInterface(s)
	}
	if s.Present || bound {
		s.Reports = reports
	}
	if _, a := d.where(); a.Device != "" { // A virtual interface has no device to recover.
		s.Grace, s.Withdrawn = d.withdrawal.grace(s.Reports, row), d.withdrawal.judge(*s, row, bound)
	}
	if s.Withdrawn && s.Present { // A master that is set down may close its ports, as hv_netvsc does.
		id, _ := d.where()
		flags, err := sysfs.Read(sysfs.Net + "/" + id.Name + "/master/flags")
		n, _ := strconv.ParseUint(flags, 0, 32)
		s.Withdrawn = err != nil || n&unix.IFF_UP != 0
	}
}

// sampleWithoutInterface reports whether the driver that had the interface has kept the device.
func (d *device) sampleWithoutInterface(s *nic.Sample) (bound bool) {
	_, a := d.where()
	b := d.last.Load()
	if b == nil || b.driverLink == 0 || d.dropping.Load() || sysfs.LinkInode(a.Device+"/driver") != b.driverLink || inAnotherNamespace(a.Device) {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pci != nil && !b.lastErrorsRead { // One of them may be why the interface went.
		s.Bus.Errors, b.lastErrorsRead = b.pci.Errors(), true
	}
	return true
}

func (d *device) sample(b *binding) (nic.Sample, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := nic.Sample{Present: true, Epoch: b.epoch, HostChanges: d.events.settings.Load(), DeviceChanges: d.changes.Load()}
	now := time.Now()
	// By the clock, so that all NICs wake the process together.
	slow := !now.Truncate(slowEvery).Equal(b.slowAt)
	// Just after a change of our own, its event may still be on its way.
	fresh := slow || d.dropping.Load() || d.touched.Swap(false)
	if err := d.sampleLink(b, &s, fresh); err != nil || b.closed.Load() {
		return nic.Sample{}, errors.Join(err, nic.ErrAbsent)
	}
	if slow {
		id, _ := d.where()
		b.slowAt = now.Truncate(slowEvery)
		b.queues.survey(sysfs.Net+"/"+id.Name, now, b.link.changes+s.DeviceChanges)
	}
	s.Queues = b.queues.read()
	s.Accounted = b.queues.accounted.Load()
	s.ProbeBacklog = d.prober.Backlog()
	if err := b.counters.read(&s, now, fresh || b.queues.standing > 2 || d.prober.Insistent(now)); err != nil {
		return nic.Sample{}, errors.Join(err, nic.ErrAbsent)
	}
	s.Neighbours, s.Replies, s.Unasked = d.prober.Heard()
	if d.querier.standby.Load() {
		s.Neighbours, s.Standby = 0, true
	}
	s.HostBusy = d.querier.hostBusy()
	s.Bus, s.Health = d.sampleBus(b, s, slow), d.health.latest()
	if d.timed.Load() {
		d.sampleTimer(b, &s, now)
	}
	return s, nil
}

func (d *device) sampleLink(b *binding, s *nic.Sample, fresh bool) (err error) {
	events := d.events.links.Load()
	if s.LinkChanges, err = b.linkChanges.Number(); err != nil {
		return err
	}
	if fresh || events != b.link.events || s.LinkChanges != b.link.changes {
		if d.current() != b {
			return nic.ErrAbsent
		}
		flags, flagsErr := b.flags.Number()
		state, err := b.operstate.Read()
		if err := errors.Join(flagsErr, err); err != nil {
			return err
		}
		b.link = linkState{up: flags&unix.IFF_UP != 0, operating: state == "up" || state == "unknown" || state == "dormant",
			changes: s.LinkChanges, events: events}
	}
	s.Up, s.Carrier = b.link.up, b.link.up && b.link.operating && !b.phy.down.Load()
	return nil
}
