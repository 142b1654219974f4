package kernel

import (
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

func devlinkHandle(a location) nl.Attrs {
	return nl.Attrs{nl.Text(unix.DEVLINK_ATTR_BUS_NAME, sysfs.LinkName(a.Device+"/subsystem")), nl.Text(unix.DEVLINK_ATTR_DEV_NAME, filepath.Base(a.Device))}
}

// reloads reports whether devlink can restart the driver.
func reloads(c *nl.Conn, a location) bool {
	if a.Device == "" {
		return false
	}
	reply, _ := c.Generic("devlink", unix.DEVLINK_CMD_GET, 0, devlinkHandle(a))
	return offersReinit(reply)
}

// offersReinit relies on devlink keeping statistics for just the actions that a driver has.
func offersReinit(device nl.Attrs) bool {
	for _, action := range device.Nested(unix.DEVLINK_ATTR_DEV_STATS).Nested(unix.DEVLINK_ATTR_RELOAD_STATS) {
		if nl.Parse(action.Data).Uint(unix.DEVLINK_ATTR_RELOAD_ACTION) == unix.DEVLINK_RELOAD_ACTION_DRIVER_REINIT {
			return true
		}
	}
	return false
}

func about(message, handle nl.Attrs) bool {
	return handle != nil && message.Text(unix.DEVLINK_ATTR_BUS_NAME) == handle.Text(unix.DEVLINK_ATTR_BUS_NAME) &&
		message.Text(unix.DEVLINK_ATTR_DEV_NAME) == handle.Text(unix.DEVLINK_ATTR_DEV_NAME)
}
