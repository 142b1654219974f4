package kernel

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/sysfs"
)

const (
	// slowEvery spaces out the readings that no quick verdict depends on.
	slowEvery  = time.Second
	dropsEvery = slowEvery / 2
)

// A binding is one interface of a device, from its creation to its end. Nothing
// that it reads takes the RTNL lock.
type binding struct {
	index  uint32
	epoch  uint64
	dir    string // in sysfs, at the time of binding
	driver string
	socket *socket

	flags, operstate, linkChanges, txPackets, rxPackets sysfs.File

	pci       *pcibus.Monitor // nil on any other bus
	busChecks []string
	virtio    string // the folder of its virtio device, if it is one
	alone     bool   // its bus device has no other interface
	phy       phy
	health    health
	accounted atomic.Bool
	closed    atomic.Bool

	// Sample holds mu throughout. Whoever else needs it must not wait.
	mu                  sync.Mutex
	inflight            []sysfs.File
	timeouts            []uint64
	slowAt, dropsAt     time.Time
	received            uint64
	rxMissed, rxDropped uint64
	narrowed            string
}

func newBinding(link nl.Link, bus string, mayWrite bool) (*binding, error) {
	s, err := newSocket()
	if err != nil {
		return nil, err
	}
	dir := sysfs.Net + "/" + link.Name
	b := &binding{
		index: link.Index(), dir: dir, socket: s, driver: sysfs.LinkName(dir + "/device/driver"),
		flags: sysfs.Open(dir + "/flags"), operstate: sysfs.Open(dir + "/operstate"), linkChanges: sysfs.Open(dir + "/carrier_changes"),
		txPackets: sysfs.Open(dir + "/statistics/tx_packets"), rxPackets: sysfs.Open(dir + "/statistics/rx_packets"),
	}
	if b.alone = len(interfacesOf(bus)) == 1; b.driver == "" {
		b.driver, _ = link.Kind()
	}
	// It may have been renamed meanwhile, or /sys may be another namespace's.
	if sysfs.Number(dir+"/ifindex") != uint64(b.index) {
		b.close()
		return nil, fmt.Errorf("%s does not show the interface", dir)
	}
	if sysfs.LinkName(dir+"/device/subsystem") == "virtio" {
		b.virtio, b.busChecks = sysfs.Resolve(dir+"/device"), []string{"virtio-status"}
	}
	if bus != "" && pcibus.Is(bus) {
		b.pci = pcibus.NewMonitor(pcibus.Function(bus), mayWrite)
		b.busChecks = append(b.pci.Checks(), b.busChecks...)
	}
	return b, nil
}

func (b *binding) name() (string, error) { return b.socket.nameOf(b.index) }

func (b *binding) close() {
	b.closed.Store(true)
	b.socket.close()
	for _, f := range []sysfs.File{b.flags, b.operstate, b.linkChanges, b.txPackets, b.rxPackets} {
		go f.Close() // It would wait for a read that is stuck in the driver.
	}
	go func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.openQueues("", 0)
	}()
}

func (b *binding) checks(readOnly bool) []string {
	checks := []string{"tx-counters"}
	if b.accounted.Load() {
		checks = []string{"tx-queues"}
	}
	if checks = append(checks, "rx-drops", "command"); !readOnly {
		checks = append(checks, "tx-probe", "rx-neighbours")
	}
	if checks = append(checks, "link-quality"); len(b.health.latest()) > 0 {
		checks = append(checks, "devlink-health")
	}
	return append(checks, b.busChecks...)
}

func (d *device) Sample(context.Context) (nic.Sample, error) {
	var s nic.Sample
	var err error
	if b := d.current(); b != nil {
		// An interface that is going fails its reads.
		if s, err = d.sample(b); err != nil && d.current() == nil {
			s, err = nic.Sample{}, nil
		}
	}
	if !s.Present && err == nil {
		d.keepLooking()
	}
	if reports := d.inbox.take(); s.Present {
		s.Reports = reports
	}
	if d.gate != nil {
		s.Discarded, _ = d.gate.Dropped()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	s.Plugs = d.plugs
	return s, err
}

func (d *device) sample(b *binding) (nic.Sample, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := nic.Sample{Present: true, Epoch: b.epoch, HostChanges: d.host.changes.Load(), DeviceChanges: d.changes.Load()}
	var errs [5]error
	var flags uint64
	var state string
	flags, errs[0] = b.flags.Number()
	state, errs[1] = b.operstate.Read()
	s.LinkChanges, errs[2] = b.linkChanges.Number()
	s.TxPackets, errs[3] = b.txPackets.Number()
	s.RxPackets, errs[4] = b.rxPackets.Number()
	if err := errors.Join(errs[:]...); err != nil || b.closed.Load() {
		return nic.Sample{}, errors.Join(err, nic.ErrAbsent)
	}
	s.Up = flags&unix.IFF_UP != 0
	s.Carrier = s.Up && !b.phy.down.Load() && (state == "up" || state == "unknown" || state == "dormant")

	id, _ := d.where()
	dir, now := sysfs.Net+"/"+id.Name, time.Now()
	slow := now.Sub(b.slowAt) >= slowEvery
	if slow {
		b.slowAt = now
		b.surveyQueues(dir)
	}
	s.Queues = b.queues()
	s.Accounted = b.accounted.Load()
	// Each of these makes the driver gather all its counters.
	if s.RxPackets == b.received && now.Sub(b.dropsAt) >= dropsEvery {
		b.dropsAt, b.rxMissed, b.rxDropped = now, 0, sysfs.Number(dir+"/statistics/rx_dropped")
		for _, counter := range []string{"missed", "fifo", "over"} {
			b.rxMissed += sysfs.Number(dir + "/statistics/rx_" + counter + "_errors")
		}
	}
	b.received, s.RxMissed, s.RxDropped = s.RxPackets, b.rxMissed, b.rxDropped

	s.ProbeBacklog = d.prober.Backlog()
	if s.Neighbours, s.Replies = d.prober.Heard(); d.querier.standby.Load() {
		s.Neighbours = 0
	}
	s.HostBusy = d.querier.hostBusy()
	s.Bus, s.Health = d.sampleBus(b, s, slow), b.health.latest()
	return s, nil
}

func queueDir(dir string, i int) string { return dir + "/queues/tx-" + strconv.Itoa(i) }

func (b *binding) openQueues(dir string, n int) {
	for _, f := range b.inflight {
		f.Close()
	}
	b.inflight, b.timeouts = make([]sysfs.File, n), make([]uint64, n)
	for i := range n {
		b.inflight[i] = sysfs.Open(queueDir(dir, i) + "/byte_queue_limits/inflight")
	}
}

func (b *binding) surveyQueues(dir string) {
	n := len(sysfs.List(dir+"/queues", "tx-"))
	stale := false
	if n > 0 && n == len(b.inflight) { // The last may have been taken away and made again.
		_, err := b.inflight[n-1].Number()
		stale = errors.Is(err, unix.ENODEV)
	}
	if n != len(b.inflight) || stale {
		b.openQueues(dir, n)
	}
	for i := range n {
		b.timeouts[i] = sysfs.Number(queueDir(dir, i) + "/tx_timeout")
		if !b.accounted.Load() && sysfs.Number(queueDir(dir, i)+"/byte_queue_limits/limit") > 0 {
			b.accounted.Store(true)
		}
	}
}

func (b *binding) queues() []nic.Queue {
	queues := make([]nic.Queue, len(b.inflight))
	for i, f := range b.inflight {
		n, _ := f.Number() // A queue that cannot be read has nothing stuck in it.
		if queues[i] = (nic.Queue{Inflight: n, Timeouts: b.timeouts[i]}); n > 0 {
			b.accounted.Store(true)
		}
	}
	return queues
}
