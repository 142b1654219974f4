package kernel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/failpoint"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/internal/usbbus"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

// cutOff are the faults in which a device misses what its driver writes, or cannot fetch it.
const cutOff = nic.BusNoMaster | nic.BusNoDecode

var (
	errLockdown  = unsafeBecause(lockdown)
	errSharedBus = unsafeBecause("the bus holds another device")
)

func (r *reset) mend() error {
	restart, err := r.restoreConfig()
	failpoint.At("mended")
	if err != nil || !restart {
		return err
	}
	return r.bounceLink()
}

// restoreConfig puts config space back, and reports whether the driver has to
// set the device up again.
func (r *reset) restoreConfig() (restart bool, err error) {
	if r.b == nil {
		return false, nic.ErrAbsent
	}
	if err := r.checkMendable(); err != nil || r.bus == 0 {
		return false, err
	}
	restart, err = r.at.function().Unmask()
	if r.bus&cutOff != 0 && err == nil {
		restart, err = true, r.at.function().Enable(r.at.Baseline)
	}
	if errors.Is(err, unix.EPERM) {
		return false, errLockdown
	}
	r.bus = r.faults(r.b)
	return restart, err
}

// checkMendable refuses the faults that putting config space back does not cure.
func (r *reset) checkMendable() error {
	switch {
	case r.bus&dead != 0:
		return unsafeBecause("the device has lost more than its config space")
	case r.bus&cutOff != 0 && r.b.virtio != "":
		return unsafeBecause("a virtio device sets its queues up only for a new driver")
	}
	return nil
}

func (r *reset) recoverHealth() error {
	if r.b == nil {
		return nic.ErrAbsent
	}
	if err := r.checkDriverCanStop(0); err != nil {
		return err
	}
	return r.recoverReporters(r.c)
}

func (r *reset) bounceLink() error {
	if r.b == nil {
		return nic.ErrAbsent
	}
	if err := r.checkDriverCanStop(0); err != nil {
		return err
	}
	// The replay brings it up, once the rest is in place.
	return r.c.SetFlag(r.b.index, unix.IFF_UP, false)
}

func (r *reset) askDriver() error {
	if r.b == nil {
		return nic.ErrAbsent
	}
	if err := r.checkDriverCanStop(0); err != nil {
		return err
	}
	if !r.offer.KeepsInterface {
		_, err := r.c.Generic("devlink", unix.DEVLINK_CMD_RELOAD, netlink.Acknowledge, devlinkHandle(r.at.location))
		return err
	}
	err := ethtool.Reset(r.at.name, resetRequest(r.at.driver))
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		r.refused.Store(true)
		return fmt.Errorf("the driver has no reset of its own: %w", errors.ErrUnsupported)
	}
	return err
}

func resetRequest(driver drivers.Driver) ethtool.Components {
	if driver.Reset.Is == drivers.ResetAll {
		return ethtool.All
	}
	return ethtool.Dedicated
}

// enable gives a device back its bus, so that the driver can stop it in order.
func (r *reset) enable() error {
	if !r.at.PCI || r.bus&cutOff == 0 || r.bus&dead != 0 {
		return nil
	}
	err := r.at.function().Enable(r.at.Baseline)
	if errors.Is(err, unix.EPERM) {
		return r.checkLockedDownUnbind()
	}
	if status, ok := r.b.virtioStatus(); ok && (status == 0 || status == 0xff) {
		r.bus |= nic.BusStopped
	}
	return err
}

// checkLockedDownUnbind says whether the driver can let go of a device that lockdown keeps
// cut off. Its next probe enables the device again.
func (r *reset) checkLockedDownUnbind() error {
	if r.at.driver.Dead.Is == drivers.Hangs || r.b.virtio != "" && (r.bus&nic.BusNoDecode != 0 || commandsOnExit(r.c, r.b)) {
		return fmt.Errorf("%w, and the driver would wait for the device for ever", errLockdown)
	}
	return nil
}

// unbind leaves the binding to Revive.
func (r *reset) unbind() error {
	if err := r.enable(); err != nil {
		return err
	}
	// Off a PCI bus, no other rung is any safer for a dead device.
	if r.at.PCI || r.stuck() {
		if err := r.checkDriverCanStop(^dead); err != nil {
			return err
		}
	}
	if !sysfs.Exists(r.at.Device + "/driver") {
		return nil
	}
	defer failpoint.At("unbound")
	return unbindDriver(r.at.location)
}

func (r *reset) resetFunction() error {
	if r.at.USB.Dir != "" {
		return r.resetUSB()
	}
	stop := r.unbind
	if r.offer.KeepsInterface {
		stop = r.stopBound
	}
	if err := cmp.Or(stop(), r.ctx.Err()); err != nil {
		return err
	}
	defer failpoint.At("function-reset")
	return r.at.function().Reset()
}

// stopBound readies a driver for a reset under it. The kernel puts config space
// back as it finds it, so that is mended first.
func (r *reset) stopBound() error {
	if r.at.hasVFs() {
		return unsafeBecause("the driver would not set its virtual functions up again")
	}
	if _, err := r.restoreConfig(); err != nil {
		return err
	}
	return r.bounceLink()
}

func (r *reset) resetUSB() error {
	if err := r.checkDriverCanStop(^dead); err != nil {
		return err
	}
	defer failpoint.At("function-reset")
	return r.at.USB.Reset()
}

// cyclePort turns the port on again itself, since Revive does not follow a failure.
func (r *reset) cyclePort() error {
	if err := r.checkDriverCanStop(^dead); err != nil {
		return err
	}
	err := r.at.USB.PowerOff()
	failpoint.At("port-off")
	select {
	case <-r.ctx.Done():
	case <-time.After(usbbus.OffTime):
	}
	return errors.Join(err, r.at.USB.PowerOn())
}

func (r *reset) resetBus() error {
	if r.at.USB.Dir != "" {
		return r.cyclePort()
	}
	if !r.whole {
		return errSharedBus
	}
	if err := r.remove(); err != nil {
		return err
	}
	if err := r.ctx.Err(); err != nil {
		return err
	}
	return r.at.Port.ResetBus()
}

// remove leaves the rescan to Revive.
func (r *reset) remove() error {
	if err := r.enable(); err != nil {
		return err
	}
	functions := []pcibus.Function{r.at.function()}
	if r.whole {
		functions = append(functions, siblings(r.at.location)...)
	}
	fence, err := r.needsFence(r.at.function().Answers)
	if err != nil {
		return err
	}
	if err := cmp.Or(r.ctx.Err(), r.at.Port.Hold()); err != nil {
		return err
	}
	if fence {
		return r.removeFenced(functions)
	}
	return r.removeAll(functions)
}

// needsFence reports whether a removal must be fenced, and refuses one that could hang the host.
func (r *reset) needsFence(answers func() bool) (bool, error) {
	// One that reads all ones is as good as fenced.
	hopeless := (r.bus&dead != 0 || r.stuck()) && answers()
	switch {
	case r.at.driver.Dead.Is != drivers.MayNeedFence && r.stuck():
		return false, unsafeBecause("the kernel's RTNL lock is stuck, and no fence would make " + r.at.driver.Name + " let go of it")
	case hopeless && r.whole && r.at.whyNoFence() == "":
		return true, nil
	case hopeless && r.stuck():
		return false, unsafeBecause("the kernel's RTNL lock is stuck, and the device cannot be fenced")
	case hopeless && r.b != nil && r.b.virtio != "" && commandsOnExit(r.c, r.b):
		return false, unsafeBecause("the driver would wait for the device for ever, and the device cannot be fenced")
	}
	return false, nil
}

// commandsOnExit reports whether unregistering would send the device a command.
// It does for an XDP program and for each VLAN filter, and with 8021q loaded
// there is one for VLAN 0.
func commandsOnExit(c *nl.Conn, b *binding) bool {
	link, err := c.Link(b.index)
	return err != nil || link.Master() != 0 || link.HasXDP() || sysfs.Exists("/proc/thread-self/net/vlan")
}

func (r *reset) removeFenced(functions []pcibus.Function) error {
	for _, f := range functions {
		if err := f.Quiesce(); err != nil {
			return err
		}
	}
	// If the removal hangs all the same, the fence must not stay up.
	defer context.AfterFunc(r.ctx, func() { _ = r.at.Port.Lift() })()
	err := r.at.Port.Fence()
	failpoint.At("fenced")
	if err == nil {
		err = r.removeAll(functions)
	}
	return errors.Join(err, r.at.Port.Lift())
}

func (r *reset) removeAll(functions []pcibus.Function) error {
	defer failpoint.At("removed")
	for _, f := range functions {
		if err := r.ctx.Err(); err != nil {
			return err
		}
		if err := f.Remove(); err != nil {
			return err
		}
	}
	return nil
}
