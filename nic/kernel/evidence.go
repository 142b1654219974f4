package kernel

import (
	"context"
	"maps"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

// Evidence waits for no driver, which could wait for the dead device.
func (d *device) Evidence(ctx context.Context) (map[string]string, error) {
	e := map[string]string{"kernel": sysfs.Text("/proc/sys/kernel/osrelease"), "kernel_log": strings.Join(d.inbox.recent(), "\n")}
	d.mu.Lock()
	e["driver_version"], e["firmware_version"] = d.versions.Driver, d.versions.Firmware
	d.mu.Unlock()
	b := d.bound.Load()
	if b != nil && b.pci != nil && ctx.Err() == nil && !b.pci.Asleep() {
		e["pci"] = b.pci.Registers()
	}
	maps.Copy(e, d.healthEvidence(ctx, b != nil && d.faults(b) == 0))
	maps.DeleteFunc(e, func(_, value string) bool { return value == "" })
	return e, nil
}

// healthEvidence returns what the reporters give in most of the time that is left.
func (d *device) healthEvidence(ctx context.Context, sound bool) map[string]string {
	handle, reporters := d.health.all()
	if len(reporters) == 0 || !d.health.explaining.CompareAndSwap(false, true) {
		return nil
	}
	patience := time.Second
	if due, ok := ctx.Deadline(); ok {
		patience = time.Until(due) * 3 / 4
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	found := make(chan [2]string, 2*len(reporters))
	go func() {
		defer d.health.explaining.Store(false)
		defer close(found)
		c, err := nl.Dial(ctx)
		if err != nil {
			return
		}
		defer c.Close()
		for _, r := range reporters {
			// To ask for a dump that is not stored would make one, which can take a minute.
			if r.dumped {
				replies, _ := c.GenericDump("devlink", unix.DEVLINK_CMD_HEALTH_REPORTER_DUMP_GET, r.on(handle))
				found <- [2]string{"health_dump_" + r.Name, fmsgText(replies)}
			}
			if sound && d.interfaceOnly(r) {
				replies, _ := c.GenericAll("devlink", unix.DEVLINK_CMD_HEALTH_REPORTER_DIAGNOSE, r.on(handle))
				found <- [2]string{"health_diagnosis_" + r.Name, fmsgText(replies)}
			}
		}
	}()
	e := map[string]string{}
	for {
		select {
		case item, more := <-found:
			if !more {
				return e
			}
			e[item[0]] = item[1]
		case <-ctx.Done():
			return e
		}
	}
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
