package kernel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// healthEvery is the time between two readings of devlink's health reporters,
// which catch an event that was lost.
const healthEvery = 10 * time.Second

// A reporter is one of devlink's, of a device or of one of its ports.
type reporter struct {
	nic.Reporter
	port                        nl.Attrs // empty for the device's own
	recovers, automatic, dumped bool
}

func readReporter(message nl.Attrs) reporter {
	const stateError = 1
	attrs := message.Nested(unix.DEVLINK_ATTR_HEALTH_REPORTER)
	return reporter{
		Reporter: nic.Reporter{
			Name:       attrs.Text(unix.DEVLINK_ATTR_HEALTH_REPORTER_NAME),
			Errors:     attrs.Uint(unix.DEVLINK_ATTR_HEALTH_REPORTER_ERR_COUNT),
			Recoveries: attrs.Uint(unix.DEVLINK_ATTR_HEALTH_REPORTER_RECOVER_COUNT),
			Failing:    attrs.Uint(unix.DEVLINK_ATTR_HEALTH_REPORTER_STATE) == stateError,
		},
		port:      message.Only(unix.DEVLINK_ATTR_PORT_INDEX),
		recovers:  attrs.Has(unix.DEVLINK_ATTR_HEALTH_REPORTER_AUTO_RECOVER),
		automatic: attrs.Uint(unix.DEVLINK_ATTR_HEALTH_REPORTER_AUTO_RECOVER) != 0,
		dumped:    attrs.Has(unix.DEVLINK_ATTR_HEALTH_REPORTER_DUMP_TS),
	}
}

func (r reporter) is(o reporter) bool {
	return r.Name == o.Name && string(r.port.Encode()) == string(o.port.Encode())
}

func (r reporter) on(device nl.Attrs) nl.Attrs {
	return slices.Concat(device, r.port, nl.Attrs{nl.Text(unix.DEVLINK_ATTR_HEALTH_REPORTER_NAME, r.Name)})
}

// health follows events, and is read in the background, because devlink's lock
// is held throughout a driver's own recovery. It outlasts the interface.
type health struct {
	reading, explaining atomic.Bool

	mu        sync.Mutex
	handle    nl.Attrs   // guarded by mu; nil if the device is not known to devlink
	reporters []reporter // guarded by mu; never changed in place
	events    uint64     // guarded by mu
	epoch     uint64     // guarded by mu; of the interface at the last reading
	readAt    time.Time  // guarded by mu
}

func (h *health) all() (handle nl.Attrs, reporters []reporter) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.handle, h.reporters
}

func (h *health) due(epoch uint64) (events uint64, due bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.events, h.epoch != epoch || h.handle != nil && time.Since(h.readAt) >= healthEvery
}

func (h *health) poll(a location, epoch uint64) {
	events, due := h.due(epoch)
	if a.Device == "" || !due || !h.reading.CompareAndSwap(false, true) {
		return
	}
	go func() {
		defer h.reading.Store(false)
		handle, reporters, err := readHealth(a)
		h.mu.Lock()
		defer h.mu.Unlock()
		h.epoch, h.readAt = epoch, time.Now()
		if err == nil && h.events == events { // Else an event is newer.
			h.handle, h.reporters = handle, reporters
		}
	}()
}

func readHealth(a location) (handle nl.Attrs, reporters []reporter, err error) {
	if !sysfs.Exists(a.Device) {
		return nil, nil, nil
	}
	c, err := nl.Dial(context.Background())
	if err != nil {
		return nil, nil, err
	}
	defer c.Close()
	handle = devlinkHandle(a)
	if _, err := c.Generic("devlink", unix.DEVLINK_CMD_GET, 0, handle); errors.Is(err, unix.ENODEV) || errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil, nil
	}
	replies, err := c.GenericDump("devlink", unix.DEVLINK_CMD_HEALTH_REPORTER_GET, handle)
	for _, reply := range replies {
		if about(reply, handle) { // Kernels before 6.6 dump every device's, whichever was asked for.
			reporters = append(reporters, readReporter(reply))
		}
	}
	return handle, reporters, err
}

// follow takes an event. It returns the reporter, if that is the device's and has counted a new error.
func (h *health) follow(event nl.Attrs) (r reporter, failed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !about(event, h.handle) {
		return r, false
	}
	r = readReporter(event)
	failed = r.Failing && !slices.ContainsFunc(h.reporters, func(was reporter) bool { return was.is(r) && was.Errors >= r.Errors })
	h.reporters = append(slices.DeleteFunc(slices.Clone(h.reporters), r.is), r)
	h.events++
	return r, failed
}

// latest adds up the reporters of a device's ports that share a name.
func (h *health) latest() (all []nic.Reporter) {
	_, reporters := h.all()
	for _, r := range reporters {
		i := slices.IndexFunc(all, func(o nic.Reporter) bool { return o.Name == r.Name })
		if i < 0 {
			i, all = len(all), append(all, nic.Reporter{Name: r.Name})
		}
		all[i].Errors += r.Errors
		all[i].Recoveries += r.Recoveries
		all[i].Failing = all[i].Failing || r.Failing
	}
	slices.SortFunc(all, func(a, b nic.Reporter) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// healthEvent takes the start of a recovery of the whole device for the driver's word that it has failed.
func (d *device) healthEvent(event nl.Attrs) {
	if r, failed := d.health.follow(event); failed && r.automatic && !d.interfaceOnly(r) {
		d.inbox.put(kernlog.Message{Class: ereports.DeviceUncorrected, Remedy: nic.RungDriver,
			Detail: fmt.Sprintf("the driver's health reporter %q found the device failed", r.Name),
			Text:   fmt.Sprintf("devlink health: reporter %s, error %d", r.Name, r.Errors)}, !d.dropping.Load())
	}
}

// interfaceOnly reports whether a reporter concerns nothing but the interface.
func (d *device) interfaceOnly(r reporter) bool {
	return slices.Contains(strings.Fields(cmp.Or(d.facts().Reporters.Is, "tx rx")), r.Name)
}

func (d *device) recoverableReporters() []reporter {
	_, reporters := d.health.all()
	return slices.DeleteFunc(slices.Clone(reporters), func(r reporter) bool { return !r.Failing || !r.recovers || !d.interfaceOnly(r) })
}

// recoverable names the reporters that are in their error state, and whose recovery touches nothing else.
func (d *device) recoverable() (names []string) {
	for _, r := range d.recoverableReporters() {
		names = append(names, r.Name)
	}
	return names
}

func (d *device) recoverReporters(c *nl.Conn) error {
	handle, _ := d.health.all()
	failing := d.recoverableReporters()
	if len(failing) == 0 {
		return fmt.Errorf("no health reporter shows an error: %w", errors.ErrUnsupported)
	}
	var errs []error
	for _, r := range failing {
		if _, err := c.Generic("devlink", unix.DEVLINK_CMD_HEALTH_REPORTER_RECOVER, netlink.Acknowledge, r.on(handle)); err != nil {
			errs = append(errs, fmt.Errorf("reporter %s: %w", r.Name, err))
		}
	}
	return errors.Join(errs...)
}
