package lab

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/nicwarden/nicwarden/internal/testrig/lab/rpc"
)

// A Fault breaks a NIC underneath its driver.
type Fault struct {
	Name    string
	script  string // sees the function's sysfs folder as $dir and its address as $addr
	monitor string // takes the device's id
}

// clearEnable clears bit 1 of one of Intel's control registers.
func clearEnable(offset int) string {
	return fmt.Sprintf(`r=$(($(head -c18 $dir/resource) + %d)); devmem $r 32 $(($(devmem $r 32) & ~2))`, offset)
}

// The faults. The two engine faults suit only Intel's gigabit models.
var (
	TxEngineOff = Fault{Name: "tx-engine-off", script: clearEnable(0x400)}
	RxEngineOff = Fault{Name: "rx-engine-off", script: clearEnable(0x100)}
	// RxRingEmpty moves the receive tail of an 82540 or 82574 back to its head.
	RxRingEmpty = Fault{Name: "rx-ring-empty", script: `r=$(($(head -c18 $dir/resource) + 0x2810))
		until [ $(devmem $r 32) = $(devmem $((r + 8)) 32) ]; do devmem $((r + 8)) 32 $(devmem $r 32); sleep 0.2; done`}
	DMAOff        = Fault{Name: "dma-off", script: "setpci -s $addr COMMAND=0:4"}
	MMIOOff       = Fault{Name: "mmio-off", script: "setpci -s $addr COMMAND=0:2"}
	IRQMasked     = Fault{Name: "irq-masked", script: "setpci -s $addr CAP_MSIX+2.w=4000:4000"}
	SurpriseReset = Fault{Name: "surprise-reset", script: "echo 1 >$dir/reset"}
	// DumpAstray sends an 8255x's statistics elsewhere, so that command never seems to complete.
	DumpAstray = Fault{Name: "dump-astray", script: "r=$(head -c18 $dir/resource); devmem $((r + 4)) 32 0x103ff000; devmem $((r + 2)) 8 0x40"}
	// ReceiverAstray starts an 8255x's receive unit on a page of zeros, where a damaged link can lead it.
	ReceiverAstray = Fault{Name: "receiver-astray", script: "r=$(head -c18 $dir/resource); devmem $((r + 4)) 32 0x103ff000; devmem $((r + 2)) 8 0x01"}
	// VirtioReset clears the device's status, and needs no PCI reset method.
	VirtioReset    = Fault{Name: "virtio-reset", script: "devmem $(($(sed -n 5p $dir/resource | cut -c1-18) + 20)) 8 0"}
	AERFatal       = Fault{Name: "aer-fatal", monitor: "pcie_aer_inject_error %s MALF_TLP"}
	AERCorrectable = Fault{Name: "aer-correctable", monitor: "pcie_aer_inject_error %s BAD_TLP"}
)

// Locate returns shell lines that set $dir and $addr to NIC i's PCI function.
func Locate(i int) string { return locate(fmt.Sprint("eth", i)) }

func locate(name string) string {
	if strings.Contains(name, ":") {
		return "cd -P /sys/bus/pci/devices/" + name + "; dir=$PWD; addr=${dir##*/}; cd /\n"
	}
	return "cd -P /sys/class/net/" + name + "/device; [ -e config ] || cd ..; dir=$PWD; addr=${dir##*/}; cd /\n"
}

// InjectInto breaks a NIC by its name or PCI address. The fault must not need the monitor.
func (g *Guest) InjectInto(name string, f Fault) {
	g.t.Helper()
	g.Sh(locate(name) + f.script)
}

// Inject breaks NIC i.
func (g *Guest) Inject(i int, f Fault) {
	g.t.Helper()
	if f.monitor != "" {
		g.Monitor(fmt.Sprintf(f.monitor, fmt.Sprintf("nic%d", i)))
		return
	}
	g.InjectInto(g.Interface(i), f)
}

// Cure resets NIC i by a rung with no delay, as one who knew the fault could, and
// returns when the NIC has its address and its carrier.
func (g *Guest) Cure(i int, rung string) {
	g.t.Helper()
	g.cure(rpc.Cure{Rung: rung, Interface: g.Interface(i), Address: netip.MustParseAddr(Near(i)), Peer: netip.MustParseAddr(Far(i))})
}

// Reset is only the rung of Cure. An interface that it makes anew is left down.
func (g *Guest) Reset(i int, rung string) {
	g.t.Helper()
	g.cure(rpc.Cure{Rung: rung, Interface: g.Interface(i)})
}

func (g *Guest) cure(c rpc.Cure) {
	g.t.Helper()
	if reply := g.Wait(g.request(rpc.Request{Cure: &c})); reply.Exit != 0 {
		g.t.Fatalf("%s of %s: %s", c.Rung, c.Interface, reply.Stderr)
	}
}
