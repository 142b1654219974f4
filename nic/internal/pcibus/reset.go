package pcibus

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// Enable turns decoding and bus mastering back on, so that the driver can stop
// the device in good order. It leaves a function without addresses alone: that
// one would decode address 0.
func (f Function) Enable(base Baseline) error {
	command, ok := f.read(regCommand, 16)
	want := command | base.Command | commandMaster | commandMemory
	if !ok || command == want || f.barsCleared() {
		return nil
	}
	return f.write(regCommand, 16, want)
}

// Unmask turns the function's message interrupts back on, as the kernel set them
// up. It reports whether they had been disabled, and so may have been lost: masked
// ones are only held back.
func (f Function) Unmask() (lost bool, err error) {
	vectors := sysfs.List(string(f)+"/msi_irqs", "")
	if len(vectors) == 0 {
		return false, nil
	}
	caps := f.capabilities()
	at, enable, mask := caps.msi, uint32(msiEnable), uint32(0)
	if sysfs.Text(string(f)+"/msi_irqs/"+vectors[0]) == "msix" {
		at, enable, mask = caps.msix, msixEnable, msixMasked
	}
	control, ok := f.read(at+2, 16)
	if at == 0 || !ok || control&(enable|mask) == enable {
		return false, nil
	}
	return control&enable == 0, f.write(at+2, 16, control&^mask|enable)
}

// LockedDown reports whether the kernel refuses writes to config space, as under Secure Boot.
func LockedDown() bool {
	modes := sysfs.Text("/sys/kernel/security/lockdown")
	return modes != "" && !strings.Contains(modes, "[none]")
}

// Quiesce stops DMA. Behind a fence the driver could not, and would free
// memory that the device still writes to.
func (f Function) Quiesce() error {
	if command, _ := f.read(regCommand, 16); f.Answers() {
		return f.write(regCommand, 16, command&^commandMaster)
	}
	return nil
}

// Resets reports whether Reset can work. The kernel lists a bus reset for the
// function that it found first, and refuses it if others are on the bus.
func (f Function) Resets(alone bool) bool {
	return f.Has("reset") && (alone || sysfs.Text(string(f)+"/reset_method") != "bus")
}

// Reset resets the function by whatever method the kernel has for it alone.
func (f Function) Reset() error { return sysfs.Write(string(f)+"/reset", "1") }

// Remove makes the kernel forget the function.
func (f Function) Remove() error {
	if !f.Has("") {
		return nil
	}
	return sysfs.Write(string(f)+"/remove", "1")
}

// Rescan makes the kernel look at the function's bus, and no other.
func (f Function) Rescan() error {
	address := f.Address()
	bus := address[:max(0, len(address)-len(":00.0"))]
	return sysfs.Write(filepath.Dir(string(f))+"/pci_bus/"+bus+"/rescan", "1")
}

// AllowWakeup lets a rescanned function wake the host again. A root port's PME
// service grants that to the functions that it finds when it starts, and to no later one.
func (f Function) AllowWakeup() error {
	const driver = "/sys/bus/pci_express/drivers/pcie_pme"
	port := f.Port()
	if port == "" {
		return errors.ErrUnsupported
	}
	service := port.Address() + ":pcie001"
	// It is bound again even if a crash has left it unbound.
	_ = sysfs.Write(driver+"/unbind", service)
	return sysfs.Write(driver+"/bind", service)
}

// A Port is a bridge, with what is needed to undo a fence at it.
type Port struct {
	Function Function `json:"function"`
	Buses    uint32   `json:"buses"`
	Power    string   `json:"power"`
	// Hotplug holds the hot-plug events that are enabled at SlotControl.
	SlotControl int64  `json:"slot_control"`
	Hotplug     uint32 `json:"hotplug"`
}

// busRange covers the secondary and subordinate bus numbers.
const busRange = 0x00ffff00

// PortOf describes the bridge above f. It reports false if there is none, or if
// it is fenced.
func PortOf(f Function) (Port, bool) {
	p := Port{Function: f.Port()}
	if p.Function == "" {
		return Port{}, false
	}
	p.Buses, _ = p.Function.read(regBusNumbers, 32)
	p.Power = sysfs.Text(p.powerFile())
	if express := p.Function.capabilities().express; express != 0 {
		p.SlotControl = express + expressSlotControl
		control, _ := p.Function.read(p.SlotControl, 16)
		p.Hotplug = control & (slotPresenceEnable | slotLinkEnable)
	}
	return p, p.Buses&busRange != 0 && p.Buses != 0xffffffff
}

func (p Port) powerFile() string { return string(p.Function) + "/power/control" }

// Hold keeps the port awake once it is empty. Asleep it would save the fence
// with its other registers, and put it up again on waking.
func (p Port) Hold() error {
	if p.Power != "auto" {
		return nil
	}
	return sysfs.Write(p.powerFile(), "on")
}

// Fence makes config space below the port read all ones, by leaving it no bus
// to forward to. Drivers then take their device for unplugged, and stop waiting
// for it. The Link Disable bit would do as much on hardware, but hypervisors
// ignore it.
func (p Port) Fence() error { return p.Function.write(regBusNumbers, 32, p.Buses&^busRange) }

// KernelResets reports whether the kernel can reset the bus below the port on request (Linux 6.13).
func (p Port) KernelResets() bool { return p.Function.Has("reset_subordinate") }

// ResetBus resets everything below the port, which must have been removed.
func (p Port) ResetBus() error {
	if LockedDown() {
		return sysfs.Write(string(p.Function)+"/reset_subordinate", "1")
	}
	// The specification asks for 1 ms of reset, and 100 ms before the first request.
	const held, settling = 2 * time.Millisecond, 200 * time.Millisecond
	control, ok := p.Function.read(regBridgeCtl, 16)
	if !ok {
		return fmt.Errorf("cannot read port %s", p.Function.Address())
	}
	// The hot-plug driver would take the reset for an unplugging.
	var err error
	if slot, ok := p.Function.read(p.SlotControl, 16); ok && p.Hotplug != 0 {
		err = p.Function.write(p.SlotControl, 16, slot&^p.Hotplug)
	}
	err = errors.Join(err, p.Function.write(regBridgeCtl, 16, control|bridgeReset))
	time.Sleep(held)
	err = errors.Join(err, p.Function.write(regBridgeCtl, 16, control&^bridgeReset))
	time.Sleep(settling)
	return errors.Join(err, p.Lift())
}

// Lift undoes Fence, and a ResetBus that was cut short.
func (p Port) Lift() error {
	var err error
	if buses, ok := p.Function.read(regBusNumbers, 32); ok && buses&busRange == 0 {
		err = p.Function.write(regBusNumbers, 32, p.Buses)
	}
	if control, _ := p.Function.read(regBridgeCtl, 16); control&bridgeReset != 0 && control != 0xffff {
		err = errors.Join(err, p.Function.write(regBridgeCtl, 16, control&^bridgeReset))
	}
	if slot, ok := p.Function.read(p.SlotControl, 16); ok && slot&p.Hotplug != p.Hotplug {
		const status = 2
		err = errors.Join(err, p.Function.write(p.SlotControl+status, 16, slotPresenceChanged|slotLinkChanged),
			p.Function.write(p.SlotControl, 16, slot|p.Hotplug))
	}
	return err
}

// Release undoes Hold.
func (p Port) Release() error {
	if p.Power != "auto" || sysfs.Text(p.powerFile()) == p.Power {
		return nil
	}
	return sysfs.Write(p.powerFile(), p.Power)
}
