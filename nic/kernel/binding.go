package kernel

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// A binding is one interface of a device, from its creation to its end. Nothing
// that it reads takes the RTNL lock.
type binding struct {
	index  uint32
	epoch  uint64
	dir    string // in sysfs, at the time of binding
	driver string
	facts  drivers.Driver
	socket *socket

	flags, operstate, linkChanges, virtioFile sysfs.File

	pci       *pcibus.Monitor // nil on any other bus
	busChecks []string
	virtio    string // the folder of its virtio device, if it is one
	alone     bool   // its bus device has no other interface
	phy       phy
	receiver  receiver
	pauses    pauseReader
	timer     timer
	// resetsItself says that config space may show a fault in a reset that is not ours.
	resetsItself bool
	requeues     atomic.Uint32 // of its root qdisc, at the last query
	driverLink   uint64        // the inode of the link from its bus device to the driver, which a rebind makes anew
	closed       atomic.Bool

	// Sample holds mu throughout. Whoever else needs it must not wait.
	mu             sync.Mutex
	link           linkState
	counters       counterFiles
	queues         queueFiles
	slowAt         time.Time
	narrowed       string
	lastErrorsRead bool // of the bus, since the interface went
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
	}
	b.alone = len(interfacesOf(bus)) == 1
	if b.driver == "" {
		b.driver, _ = link.Kind()
	}
	b.facts, b.driverLink = drivers.Lookup(b.driver), sysfs.LinkInode(bus+"/driver")
	b.counters.open(dir, b.facts)
	// It may have been renamed meanwhile, or /sys may be another namespace's.
	if sysfs.Number(dir+"/ifindex") != uint64(b.index) {
		b.close()
		return nil, fmt.Errorf("%s does not show the interface", dir)
	}
	if sysfs.LinkName(dir+"/device/subsystem") == "virtio" {
		b.virtio, b.busChecks = sysfs.Resolve(dir+"/device"), []string{"virtio-status"}
		b.virtioFile = sysfs.Open(b.virtio + "/status")
	}
	if bus != "" && pcibus.Is(bus) {
		b.pci = pcibus.NewMonitor(pcibus.Function(bus), mayWrite)
		b.resetsItself = b.facts.MayStopDMA() || sysfs.Exists(bus+"/physfn")
		b.busChecks = append(b.pci.Checks(), b.busChecks...)
	}
	return b, nil
}

// name fails once the interface has gone, even if another has its index.
func (b *binding) name() (string, error) {
	if _, err := b.flags.Number(); err != nil {
		return "", err
	}
	return b.socket.nameOf(b.index)
}

func (b *binding) close() {
	b.closed.Store(true)
	b.socket.close()
	b.timer.close()
	for _, f := range []sysfs.File{b.flags, b.operstate, b.linkChanges, b.virtioFile} {
		f.Close()
	}
	b.counters.close()
	if b.pci != nil {
		b.pci.Close()
	}
	go func() { // A sample may be stuck in the driver.
		b.mu.Lock()
		defer b.mu.Unlock()
		b.queues.close()
	}()
}

func (b *binding) checks(readOnly, reporters bool) []string {
	checks := []string{"tx-counters"}
	if b.queues.accounted.Load() {
		checks = []string{"tx-queues"}
	}
	checks = append(checks, "rx-drops")
	if b.facts.Dump.Is.Version != 0 {
		checks = append(checks, "rx-registers")
	}
	checks = append(checks, "command")
	if !readOnly {
		checks = append(checks, "tx-probe", "rx-neighbours")
	}
	checks = append(checks, "link-quality")
	if reporters {
		checks = append(checks, "devlink-health")
	}
	return append(checks, b.busChecks...)
}
