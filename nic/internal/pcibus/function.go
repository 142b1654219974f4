// Package pcibus watches and resets a PCI function through sysfs.
//
// Functions of one card share the link to their upstream port. So a function
// reset hits one of them, while a bus reset or a fence at the port hits all.
package pcibus

import (
	"encoding/binary"
	"path/filepath"

	"github.com/u-root/u-root/pkg/pci"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// Registers and bits, from the PCI Express Base Specification.
const (
	regCommand      = 0x04
	regStatus       = 0x06
	regBAR0         = 0x10
	regBusNumbers   = 0x18
	regCapabilities = 0x34
	regBridgeCtl    = 0x3e

	commandIO     = 1 << 0
	commandMemory = 1 << 1
	commandMaster = 1 << 2
	statusCapList = 1 << 4
	bridgeReset   = 1 << 6

	capMSI     = 0x05
	capExpress = 0x10
	capMSIX    = 0x11
	extCapAER  = 0x0001

	msiEnable  = 1 << 0
	msixMasked = 1 << 14
	msixEnable = 1 << 15

	expressLinkStatus  = 0x12
	expressSlotControl = 0x18

	slotPresenceEnable, slotLinkEnable   = 1 << 3, 1 << 12
	slotPresenceChanged, slotLinkChanged = 1 << 3, 1 << 8

	aerUncorrectable         = 0x04
	aerUncorrectableMask     = 0x08
	aerUncorrectableSeverity = 0x0c
	aerCorrectable           = 0x10
	aerCorrectableMask       = 0x14
)

// A Function is a PCI function, by its folder in sysfs. It need not exist.
type Function string

// Is reports whether a sysfs folder is a PCI function.
func Is(dir string) bool { return sysfs.LinkName(dir+"/subsystem") == "pci" }

// Address returns the function's bus address.
func (f Function) Address() string { return filepath.Base(string(f)) }

// Has reports whether the function has a file of that name.
func (f Function) Has(name string) bool { return sysfs.Exists(string(f) + "/" + name) }

// Assigned reports whether the function has a driver, such as vfio-pci, that makes no interface in any namespace.
func (f Function) Assigned() bool {
	virtio, _ := filepath.Glob(string(f) + "/virtio*/net")
	return f.Has("driver") && !f.Has("net") && len(virtio) == 0
}

// Port returns the bridge above the function, or "" on a root bus.
func (f Function) Port() Function {
	if parent := filepath.Dir(string(f)); Is(parent) && sysfs.Number(parent+"/class")>>8 == 0x0604 {
		return Function(parent)
	}
	return ""
}

// Below returns the functions on a bridge's own bus.
func (f Function) Below() []Function {
	var below []Function
	for _, name := range sysfs.List(string(f), "") {
		if dir := string(f) + "/" + name; len(name) >= len("0000:00:00.0") && Is(dir) && sysfs.Resolve(dir) == dir {
			below = append(below, Function(dir))
		}
	}
	return below
}

// Model names the function.
func (f Function) Model() string {
	p, err := pci.OnePCI(string(f))
	if err != nil {
		return ""
	}
	p.SetVendorDeviceName(pci.IDs)
	return p.VendorName + " " + p.DeviceName
}

// read returns a register of the given width in bits. A failed read is not a
// reading of all ones: the first means that sysfs has no such function.
func (f Function) read(offset, bits int64) (uint32, bool) {
	// Through package os this would cost three times the system calls.
	fd, err := unix.Open(string(f)+"/config", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, false
	}
	defer unix.Close(fd) //nolint:errcheck // Only read.
	var word [4]byte
	n, err := unix.Pread(fd, word[:bits/8], offset)
	return binary.LittleEndian.Uint32(word[:]), err == nil && n == int(bits/8)
}

func (f Function) write(offset, bits int64, value uint32) error {
	return (&pci.PCI{FullPath: string(f)}).WriteConfigRegister(offset, bits, uint64(value))
}

// Answers reports whether the function answers config reads.
func (f Function) Answers() bool {
	// Not the vendor ID, which is all ones in any virtual function.
	v, ok := f.read(regCommand, 32)
	return ok && v != 0xffffffff
}

// capabilities holds the offsets of those in use here; 0 is none.
type capabilities struct{ msi, msix, express, aer int64 }

func (f Function) capabilities() capabilities {
	const most = 64 // A broken device may link them in a circle.
	var c capabilities
	if status, _ := f.read(regStatus, 16); status&statusCapList == 0 || !f.Answers() {
		return c
	}
	next, _ := f.read(regCapabilities, 8)
	for i := 0; i < most && next >= 0x40; i++ {
		at := int64(next & 0xfc)
		header, _ := f.read(at, 16)
		switch header & 0xff {
		case capMSI:
			c.msi = at
		case capMSIX:
			c.msix = at
		case capExpress:
			c.express = at
		}
		next = header >> 8
	}
	for i, at := 0, int64(0x100); c.express != 0 && i < most && at >= 0x100; i++ {
		header, _ := f.read(at, 32)
		if header&0xffff == extCapAER {
			c.aer = at
			break
		}
		at = int64(header >> 20 & 0xffc)
	}
	return c
}
