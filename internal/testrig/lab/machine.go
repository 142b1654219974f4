package lab

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/internal/testrig/lab/rpc"
)

// A Model is an emulated NIC and the Linux driver for it.
type Model struct {
	Name   string
	Driver string
	device string
	usb    bool
}

// The NICs that the lab can plug in.
var (
	E1000e   = Model{Name: "e1000e", Driver: "e1000e", device: "e1000e"}
	IGB      = Model{Name: "igb", Driver: "igb", device: "igb"} // only the server's QEMU has it
	E1000    = Model{Name: "e1000", Driver: "e1000", device: "e1000"}
	E100     = Model{Name: "e100", Driver: "e100", device: "i82559er"}
	RTL8139  = Model{Name: "rtl8139", Driver: "8139cp", device: "rtl8139"}
	PCnet    = Model{Name: "pcnet", Driver: "pcnet32", device: "pcnet"}
	Virtio   = Model{Name: "virtio", Driver: "virtio_net", device: "virtio-net-pci,aer=on"}
	VirtioMQ = Model{Name: "virtio-mq", Driver: "virtio_net", device: "virtio-net-pci,aer=on,mq=on,vectors=6"}
	Vmxnet3  = Model{Name: "vmxnet3", Driver: "vmxnet3", device: "vmxnet3"}
	USB      = Model{Name: "usb", Driver: "cdc_ether", device: "usb-net", usb: true}
)

// A Layout says where the NICs of a Machine sit.
type Layout int

// The layouts.
const (
	OwnPorts Layout = iota // each behind a PCIe root port of its own
	OneCard                // functions of one device behind one port
	RootBus                // on the root bus, with no bridge to fence
)

// A Machine describes a guest. NIC i is eth<i> at 10.0.<i>.2, wired to
// tap<i> at 10.0.<i>.1.
type Machine struct {
	NICs   []Model
	Layout Layout
	IOMMU  bool
	// Spare adds a PCI function that no driver of Linux's wants, behind a port of its own.
	Spare bool
}

// MAC returns the permanent address of NIC i.
func MAC(i int) string { return fmt.Sprintf("52:54:00:00:00:%02x", 0x10+i) }

// Far returns the address at the far end of NIC i's wire.
func Far(i int) string { return fmt.Sprintf("10.0.%d.1", i) }

// Near returns NIC i's address.
func Near(i int) string { return fmt.Sprintf("10.0.%d.2", i) }

// Device returns NIC i as QEMU's -device and device_add take it.
func (m Machine) Device(i int) string {
	dev := fmt.Sprintf("%s,id=nic%d,netdev=net%[2]d,mac=%s", m.NICs[i].device, i, MAC(i))
	switch {
	case m.NICs[i].usb:
		return dev
	case m.Layout == OneCard:
		return dev + fmt.Sprintf(",romfile=,bus=port0,multifunction=on,addr=0.%d", i)
	case m.Layout == RootBus:
		return dev + ",romfile="
	}
	return dev + fmt.Sprintf(",romfile=,bus=port%d", i)
}

// tscKHz is the rate of the machine's TSC, which an emulated x86 processor passes on.
// Linux shows twice that as BogoMIPS. It is 0 unless the processor's speed bears that out.
func tscKHz() int {
	info, _ := os.ReadFile("/proc/cpuinfo")
	field := func(name string) (value float64) {
		_, rest, _ := strings.Cut(string(info), "\n"+name)
		_, _ = fmt.Sscanf(rest, " : %f", &value)
		return value
	}
	mhz := field("bogomips") / 2
	if math.Abs(mhz-field("cpu MHz")) > mhz/100 {
		return 0
	}
	return int(mhz * 1000)
}

func (m Machine) qemuArgs(img Image, dir string) []string {
	// Without cx16, because QEMU 7.2 corrupts the flags if an interrupt follows cmpxchg16b.
	board, console := "-M q35,kernel-irqchip=split -cpu max,cx16=off -global ICH9-LPC.acpi-pci-hotplug-with-bridge-support=off", "ttyS0"
	if img.arm64 {
		// The pointer authentication of -cpu max is slow to emulate.
		board, console = "-M virt,gic-version=3 -cpu neoverse-n1", "ttyAMA0"
	}
	kernelArgs := "console=" + console + " loglevel=4 panic=-1 pcie_ports=native iomem=relaxed mitigations=off no_timer_check cryptomgr.notests"
	// QEMU can run stale code that another processor has just patched, and the
	// kernel patches its hottest paths as it boots. secondProcessor follows.
	kernelArgs += " maxcpus=1 tsc=reliable"
	// A guest that is starved as it calibrates its TSC would keep a clock that runs at the wrong speed.
	if khz := tscKHz(); khz != 0 && !img.arm64 {
		kernelArgs += fmt.Sprint(" tsc_early_khz=", khz)
	}
	args := strings.Fields(board + " -accel tcg -smp 2 -m 768 -nodefaults -display none -no-reboot")
	if m.IOMMU {
		args = append(args, "-device", "intel-iommu,intremap=on,caching-mode=on")
		kernelArgs += " intel_iommu=on"
	}
	if slices.Contains(m.NICs, IGB) {
		kernelArgs += " pci=realloc" // The firmware leaves no room for virtual functions.
	}
	if img.disk != "" {
		args = append(args, "-drive", "if=virtio,format=raw,snapshot=on,file="+img.disk)
	}
	args = append(args,
		"-kernel", img.kernel, "-initrd", img.initramfs, "-append", kernelArgs,
		"-serial", "file:"+dir+"/console",
		"-qmp", "unix:"+dir+"/qmp",
		"-chardev", "socket,id=agent,path="+dir+"/agent",
		"-device", "virtio-serial-pci", "-device", "virtserialport,chardev=agent,name="+rpc.Port)
	for i, model := range m.NICs {
		netdev := fmt.Sprintf("tap,id=net%d,ifname=tap%[1]d,script=no,downscript=no", i)
		if model == VirtioMQ {
			netdev += ",queues=2"
		}
		bus := fmt.Sprintf("pcie-root-port,id=port%d,chassis=%d", i, i+1)
		if model.usb {
			bus = "qemu-xhci"
		}
		args = append(args, "-device", bus, "-netdev", netdev, "-device", m.Device(i))
	}
	if m.Spare {
		args = append(args, "-device", fmt.Sprintf("pcie-root-port,id=spare,chassis=%d", len(m.NICs)+1), "-device", "edu,bus=spare")
	}
	return args
}

// farScript configures the far ends of the wires.
func (m Machine) farScript() string {
	script := "ip link set lo up\n"
	for i := range m.NICs {
		script += fmt.Sprintf("ip addr add %s/24 dev tap%d; ip link set tap%[2]d mtu 9000 up\n", Far(i), i)
	}
	return script
}

// secondProcessor starts it. The kernel patches its transmit and receive paths
// for the first tc hook too, so one is added while that is safe.
const secondProcessor = "tc qdisc add dev lo clsact; echo 1 >/sys/devices/system/cpu/cpu1/online\n"

// nearScript loads the drivers and brings the NICs up under known names.
func (m Machine) nearScript() string {
	var script strings.Builder
	script.WriteString(secondProcessor)
	for _, model := range m.NICs {
		if model.usb {
			script.WriteString("modprobe xhci_pci\n")
		}
		fmt.Fprintf(&script, "modprobe %s\n", model.Driver)
	}
	for i := range m.NICs {
		fmt.Fprintf(&script, "until f=$(grep -l %s /sys/class/net/*/address); do sleep 0.1; done\n", MAC(i))
		fmt.Fprintf(&script, "ip link set $(basename ${f%%/*}) name new%d\n", i)
	}
	for i := range m.NICs {
		fmt.Fprintf(&script, "ip link set new%d name eth%[1]d; ip link set eth%[1]d up; ip addr add %s/24 dev eth%[1]d\n", i, Near(i))
	}
	for i := range m.NICs {
		fmt.Fprintf(&script, "until ping -c1 -W1 %s >/dev/null; do sleep 0.1; done\n", Far(i))
	}
	return script.String()
}
