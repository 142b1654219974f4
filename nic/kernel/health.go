package kernel

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// healthEvery is the time between two readings of devlink's health reporters.
const healthEvery = 10 * time.Second

// health is read in the background, because devlink's lock is held throughout a
// driver's own recovery.
type health struct {
	handle    nl.Attrs // nil if the device is not known to devlink
	reading   atomic.Bool
	readAt    time.Time // belongs to whoever set reading
	reporters atomic.Pointer[[]nic.Reporter]
}

// find asks devlink whether it knows the device.
func (h *health) find(c *nl.Conn, a location) {
	if a.Device == "" || !sysfs.Exists(a.Device) {
		return
	}
	if _, err := c.Generic("devlink", unix.DEVLINK_CMD_GET, 0, devlinkHandle(a)); err == nil {
		h.handle = devlinkHandle(a)
	}
}

func (h *health) poll(a location) {
	if a.Device == "" || !h.reading.CompareAndSwap(false, true) {
		return
	}
	if first := h.readAt.IsZero(); !first && (h.handle == nil || time.Since(h.readAt) < healthEvery) {
		h.reading.Store(false)
		return
	}
	go func() {
		defer h.reading.Store(false)
		c, err := nl.Dial(context.Background())
		if err != nil {
			return
		}
		defer c.Close()
		h.readAt = time.Now()
		if h.handle == nil {
			h.find(c, a)
		}
		if h.handle == nil {
			return
		}
		if replies, err := c.GenericDump("devlink", unix.DEVLINK_CMD_HEALTH_REPORTER_GET, h.handle); err == nil {
			h.reporters.Store(new(reporters(replies, h.handle)))
		}
	}()
}

func (h *health) latest() []nic.Reporter {
	if all := h.reporters.Load(); all != nil {
		return *all
	}
	return nil
}

// reporters adds up those of a device's ports that share a name. Kernels before
// 6.6 dump every device's, whichever was asked for.
func reporters(replies []nl.Attrs, handle nl.Attrs) (all []nic.Reporter) {
	const stateError = 1
	for _, reply := range replies {
		if slices.ContainsFunc([]uint16{unix.DEVLINK_ATTR_BUS_NAME, unix.DEVLINK_ATTR_DEV_NAME}, func(t uint16) bool { return reply.Text(t) != handle.Text(t) }) {
			continue
		}
		attrs := reply.Nested(unix.DEVLINK_ATTR_HEALTH_REPORTER)
		name := attrs.Text(unix.DEVLINK_ATTR_HEALTH_REPORTER_NAME)
		i := slices.IndexFunc(all, func(r nic.Reporter) bool { return r.Name == name })
		if i < 0 {
			i, all = len(all), append(all, nic.Reporter{Name: name})
		}
		all[i].Errors += attrs.Uint(unix.DEVLINK_ATTR_HEALTH_REPORTER_ERR_COUNT)
		all[i].Recoveries += attrs.Uint(unix.DEVLINK_ATTR_HEALTH_REPORTER_RECOVER_COUNT)
		all[i].Failing = all[i].Failing || attrs.Uint(unix.DEVLINK_ATTR_HEALTH_REPORTER_STATE) == stateError
	}
	return all
}
