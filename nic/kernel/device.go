package kernel

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/usbbus"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/gate"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/probe"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/settings"
)

// A location is the way back to a device that has no interface, and what only
// a healthy one could show. It is stored, so fields may only be added.
type location struct {
	Device   string          `json:"device"` // its folder in sysfs; empty for a virtual interface
	Driver   string          `json:"driver"` // likewise
	Index    uint32          `json:"index"`  // of its last interface
	DevPort  string          `json:"dev_port"`
	PCI      bool            `json:"pci"`
	Port     pcibus.Port     `json:"port"`
	Baseline pcibus.Baseline `json:"baseline"`
	Bond     string          `json:"bond"`
	Offers   []nic.Offer     `json:"offers"`
	USB      usbbus.Device   `json:"usb,omitzero"`
}

func (a location) function() pcibus.Function { return pcibus.Function(a.Device) }

// A device implements nic.Device.
type device struct {
	host       *Host
	readOnly   bool
	gate       *gate.Gate // nil if it could not be loaded, and then gateErr says why
	gateErr    error
	prober     probe.Prober
	keeper     settings.Keeper
	querier    querier
	search     search
	inbox      inbox
	health     health
	withdrawal withdrawal
	waker      waker
	events     eventCounts

	bound    atomic.Pointer[binding] // nil while there is no interface
	last     atomic.Pointer[binding] // the same, but it stays
	lockWait atomic.Pointer[lockWait]
	changes  atomic.Uint64 // of ethtool settings
	armed    atomic.Bool   // to the host's other devices; a preview may be, though it is read-only
	dropping atomic.Bool
	timed    atomic.Bool // the kernel is to watch it
	touched  atomic.Bool // it has been written to since the last sample
	// linkEdited says that link modes or pause were set since the last reading with a link.
	linkEdited atomic.Bool
	unpinned   atomic.Bool   // no BPF program is pinned for it
	reloads    atomic.Bool   // devlink can restart the driver
	refused    atomic.Bool   // the driver has no reset of its own
	unmendable atomic.Bool   // it is cut off, and only a new driver would set its queues up
	reprobed   atomic.Uint64 // the inode of the bus device that was last probed twice

	mu       sync.Mutex
	id       nic.Identity     // guarded by mu
	location location         // guarded by mu
	model    string           // guarded by mu
	versions ethtool.Versions // guarded by mu
	epoch    uint64           // guarded by mu
	plugs    uint64           // guarded by mu
	inode    uint64           // guarded by mu; of the bus device, when last bound
	closed   bool             // guarded by mu
}

// Open returns the device with the given identity, which comes from Interfaces,
// or from the Info of an earlier process in this boot. In that case the device
// need not have an interface. With readOnly set, watching it changes nothing.
func (h *Host) Open(ctx context.Context, id nic.Identity, readOnly bool) (nic.Device, error) {
	d := &device{host: h, readOnly: readOnly, id: id, waker: waker{alerts: make(chan struct{}, 1)}}
	d.armed.Store(!readOnly)
	d.keeper.Host, d.id.Anchor, d.prober.Floats = &h.shared, nil, h.shared.Managers.Floats
	d.keeper.LeaveSockets.Store(readOnly)
	if id.Anchor != nil {
		if err := json.Unmarshal(id.Anchor, &d.location); err != nil {
			return nil, fmt.Errorf("the stored place of %s is unreadable: %w", id.Name, err)
		}
	}
	if id.Anchor != nil {
		d.reattach(ctx)
	} else if err := d.locate(ctx); err != nil {
		return nil, fmt.Errorf("%s: %w", id.Name, err)
	}
	d.gateErr = errors.New("the device is only observed")
	if !readOnly {
		d.gate, d.gateErr = gate.New()
	}
	h.add(d)
	return d, nil
}

func (d *device) where() (nic.Identity, location) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.id, d.location
}

// facts returns what is known of the driver that its last interface had.
func (d *device) facts() drivers.Driver {
	if b := d.last.Load(); b != nil {
		return b.facts
	}
	_, a := d.where()
	return drivers.Lookup(filepath.Base(a.Driver))
}

func (d *device) update(change func(*location)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(&d.location)
}

func (d *device) Info() nic.Info {
	d.mu.Lock()
	info, a := nic.Info{Identity: d.id, Model: d.model, Firmware: d.versions.Firmware, Alerts: d.waker.alerts}, d.location
	d.mu.Unlock()
	info.Anchor, _ = json.Marshal(a) // A plain struct cannot fail.
	if a.Driver != "" {
		info.Driver = filepath.Base(a.Driver)
	}
	if b := d.bound.Load(); b != nil {
		info.Driver, info.Checks = b.driver, b.checks(d.readOnly, len(d.health.latest()) > 0)
	}
	info.Rungs = slices.DeleteFunc(slices.Clone(a.Offers), func(o nic.Offer) bool {
		return o.Rung == nic.RungDriver && o.KeepsInterface && d.refused.Load() || o.Rung == nic.RungMend && d.unmendable.Load()
	})
	if failing := d.recoverable(); len(failing) > 0 {
		at := slices.IndexFunc(info.Rungs, func(o nic.Offer) bool { return o.Rung == nic.RungLink })
		info.Rungs = slices.Insert(info.Rungs, max(at, 0),
			nic.Offer{Rung: nic.RungRecover, KeepsInterface: true, Note: "devlink health recovery of " + strings.Join(failing, ", ")})
	}
	summary := d.keeper.Summary()
	for i, o := range info.Rungs {
		if !o.KeepsInterface {
			o.Destroys = slices.Concat(o.Destroys, summary.Unreplayable)
		}
		if o.Rung != nic.RungMend && o.Rung != nic.RungRecover {
			o.Destroys = slices.Concat(o.Destroys, summary.Sessions)
		}
		info.Rungs[i] = o
	}
	info.Team, info.Managers = a.Bond, summary.Managers
	if a.Bond != "" {
		info.TeamWorks = len(workingMembers(a.Bond, info.Name)) > 0
	}
	return info
}

// dial returns the current interface, and a connection to work on it with.
func (d *device) dial(ctx context.Context) (*binding, *nl.Conn, error) {
	b := d.current()
	if b == nil {
		return nil, nil, nic.ErrAbsent
	}
	c, err := nl.Dial(ctx)
	return b, c, err
}

func (d *device) Close() error {
	d.mu.Lock()
	d.closed = true
	d.mu.Unlock()
	d.host.remove(d)
	if d.gate != nil {
		d.gate.Close()
	}
	d.prober.Close()
	d.keeper.Programs.Close()
	if b := d.bound.Swap(nil); b != nil {
		b.close()
	}
	return nil
}
