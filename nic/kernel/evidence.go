package kernel

import (
	"context"
	"maps"
	"strings"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

// Evidence asks nothing of the driver, which could wait for the dead device.
func (d *device) Evidence(ctx context.Context) (map[string]string, error) {
	e := map[string]string{"kernel": sysfs.Text("/proc/sys/kernel/osrelease"), "kernel_log": strings.Join(d.inbox.recent(), "\n")}
	d.mu.Lock()
	e["driver_version"], e["firmware_version"] = d.versions.Driver, d.versions.Firmware
	d.mu.Unlock()
	if b := d.bound.Load(); b != nil && b.pci != nil && ctx.Err() == nil && !b.pci.Asleep() {
		e["pci"] = b.pci.Registers()
	}
	maps.DeleteFunc(e, func(_, value string) bool { return value == "" })
	return e, nil
}

// noteVersions reads them while the device can answer.
func (d *device) noteVersions() {
	id, _ := d.where()
	if versions, err := ethtool.ReadVersions(id.Name); err == nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.versions = versions
	}
}
