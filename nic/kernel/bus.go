package kernel

import (
	"github.com/nicwarden/nicwarden/nic"
)

// dead are the faults after which a device will not answer its driver again.
const dead = nic.BusUnreachable | nic.BusConfigLost | nic.BusStopped

// takesCommands reports whether a device with these faults still answers its driver.
func takesCommands(faults nic.BusFault) bool { return faults&^nic.BusNoInterrupt == 0 }

// sampleBus is called with b.mu held.
func (d *device) sampleBus(b *binding, s nic.Sample, slow bool) nic.Bus {
	var bus nic.Bus
	if s.Up { // A driver may turn off a device that is down.
		bus.Faults = d.faults(b)
	}
	if b.pci == nil {
		return bus
	}
	if !slow && bus.Faults == 0 {
		bus.Errors = b.pci.Repeats()
	} else if !b.pci.Asleep() {
		bus.Errors = b.pci.Errors()
		if s.Carrier && bus.Faults == 0 { // Without a link, some slow their bus to save power.
			_, a := d.where()
			b.narrowed = b.pci.Narrowed(&a.Baseline)
			d.update(func(now *location) { now.Baseline.Speed, now.Baseline.Width = a.Baseline.Speed, a.Baseline.Width })
		}
	}
	bus.Narrowed, bus.MayPass = b.narrowed, b.resetsItself && bus.Faults != 0
	if bus.Faults != 0 || len(bus.Errors) > 0 {
		bus.Registers = b.pci.Registers()
	}
	return bus
}

// faults reads the state of the transport.
func (d *device) faults(b *binding) nic.BusFault {
	var faults nic.BusFault
	if b.pci != nil {
		// Reading config space would wake it.
		if b.pci.Asleep() {
			return 0
		}
		_, a := d.where()
		faults = b.pci.Faults(&a.Baseline)
		if faults != 0 && b.pci.Asleep() {
			return 0
		}
		d.update(func(now *location) { now.Baseline.Command, now.Baseline.MSI = a.Baseline.Command, a.Baseline.MSI })
	}
	d.unmendable.Store(b.virtio != "" && faults&cutOff != 0)
	// The status register cannot be believed while the bus is at fault.
	if takesCommands(faults) && !b.virtioRuns() {
		faults |= nic.BusStopped
	}
	return faults
}

// virtioStatus reads the device status field, of the virtio specification's section 2.1.
func (b *binding) virtioStatus() (uint64, bool) {
	if b.virtio == "" {
		return 0, false
	}
	status, err := b.virtioFile.Number()
	return status, err == nil
}

func (b *binding) virtioRuns() bool {
	const driverOK, needsReset, failed = 0x04, 0x40, 0x80
	status, ok := b.virtioStatus()
	return !ok || status&(driverOK|needsReset|failed) == driverOK
}
