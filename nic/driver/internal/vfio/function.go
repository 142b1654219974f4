// Package vfio takes a PCI function from its kernel driver, and gives a process
// its registers, its interrupt, and memory that alone it can reach by DMA.
package vfio

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

const (
	bus        = "/sys/bus/pci"
	driverName = "vfio-pci"
)

// A Function is a PCI function that can be isolated.
type Function struct {
	Dir            string // in sysfs
	Vendor, Device uint16
	Revision       uint8
	Group          int
}

// Address returns the function's bus address.
func (f Function) Address() string { return filepath.Base(f.Dir) }

// Find describes the function at an address, or says why it cannot be isolated.
func Find(address string) (Function, error) {
	dir := sysfs.Resolve(bus + "/devices/" + address)
	if dir == "" {
		return Function{}, errors.New("there is no such PCI device; see 'lspci -D'")
	}
	f := Function{Dir: dir, Vendor: uint16(sysfs.Number(dir + "/vendor")), Device: uint16(sysfs.Number(dir + "/device")),
		Revision: uint8(sysfs.Number(dir + "/revision"))}
	var err error
	if f.Group, err = strconv.Atoi(sysfs.LinkName(dir + "/iommu_group")); err != nil || sysfs.Text(dir+"/iommu_group/name") == "vfio-noiommu" {
		return f, errors.New("no IOMMU guards it; turn on VT-d or AMD-Vi in the firmware, and boot with intel_iommu=on")
	}
	var others []string
	for _, other := range sysfs.List(dir+"/iommu_group/devices", "") {
		const bridge = 0x0604
		if other != address && sysfs.Number(bus+"/devices/"+other+"/class")>>8 != bridge {
			others = append(others, other)
		}
	}
	if others != nil {
		return f, fmt.Errorf("it shares IOMMU group %d with %s, which it could reach by DMA; try another slot", f.Group, strings.Join(others, ", "))
	}
	return f, nil
}

// Driver names the kernel driver that has the function, if one has.
func (f Function) Driver() string { return sysfs.LinkName(f.Dir + "/driver") }

// Taken reports whether VFIO has it.
func (f Function) Taken() bool { return f.Driver() == driverName }

// LoadModules loads what VFIO needs, and other modules, unless they are there.
func LoadModules(ctx context.Context, others ...string) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for _, module := range append(others, "vfio_iommu_type1", "vfio_pci") {
		if !sysfs.Exists("/sys/module/" + module) {
			_ = exec.CommandContext(ctx, "modprobe", module).Run() // It may be built in.
		}
	}
	if !sysfs.Exists(bus + "/drivers/" + driverName) {
		return errors.New("the kernel has no vfio-pci driver; try 'modprobe vfio-pci'")
	}
	return nil
}

// rebind lets the kernel choose a driver anew, or only the one that is named.
func (f Function) rebind(only string) error {
	if err := sysfs.Write(f.Dir+"/driver_override", only+"\n"); err != nil {
		return err
	}
	if f.Driver() != "" {
		if err := sysfs.Write(f.Dir+"/driver/unbind", f.Address()); err != nil {
			return err
		}
	}
	return sysfs.Write(bus+"/drivers_probe", f.Address())
}

func (f Function) take() error {
	if f.Taken() {
		return nil
	}
	err := f.rebind(driverName)
	if err == nil && !f.Taken() {
		err = errors.New("vfio-pci does not take it; see the kernel log")
	}
	return err
}

// GiveBack returns the function to its kernel driver. Nothing may have it open.
func (f Function) GiveBack() error { return f.rebind("") }

// Disown only lets a kernel driver have the function again.
func (f Function) Disown() { _ = sysfs.Write(f.Dir+"/driver_override", "\n") } // It may be gone.
