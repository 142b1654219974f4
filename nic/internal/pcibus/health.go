package pcibus

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// A Baseline is how a function looked at its best. Devices differ too much for
// a fixed rule: a virtual function, for one, never shows memory decoding.
type Baseline struct {
	Command uint32 `json:"command"`
	MSI     bool   `json:"msi"`
	Speed   uint32 `json:"speed"`
	Width   uint32 `json:"width"`
}

// A Monitor watches one function and its port. Faults is safe for concurrent
// use; the other methods are not.
type Monitor struct {
	fn       Function
	caps     capabilities
	sources  []*errorSource
	mayWrite bool
	narrowed int // polls in a row
	// These stay open for the checks of every sample.
	config, power sysfs.File
}

// NewMonitor takes note of the errors recorded so far, which it will not
// report. With mayWrite set it clears latched errors, so that a repeat shows.
func NewMonitor(fn Function, mayWrite bool) *Monitor {
	m := &Monitor{fn: fn, caps: fn.capabilities(), mayWrite: mayWrite,
		config: sysfs.Open(string(fn) + "/config"), power: sysfs.Open(string(fn) + "/power/runtime_status")}
	m.sources = append(m.sources, newErrorSource(fn, m.caps))
	if port := fn.Port(); port != "" {
		m.sources = append(m.sources, newErrorSource(port, port.capabilities()))
	}
	return m
}

// Close frees the Monitor's files.
func (m *Monitor) Close() {
	m.config.Close()
	m.power.Close()
}

// read is Function.read without the cost of opening the file.
func (m *Monitor) read(offset, bits int64) (uint32, bool) {
	var word [4]byte
	got, err := m.config.ReadAt(offset, int(bits/8))
	n := copy(word[:], got)
	return binary.LittleEndian.Uint32(word[:]), err == nil && n == int(bits/8)
}

// Checks names what can be checked on this function.
func (m *Monitor) Checks() []string {
	checks := []string{"pci-config", "pci-status"}
	for _, s := range m.sources {
		if s.aer != 0 {
			checks = append(checks, map[bool]string{true: "aer", false: "aer-upstream"}[s.fn == m.fn])
		}
	}
	if speed, _ := m.link(); speed != 0 {
		checks = append(checks, "pcie-link")
	}
	return checks
}

// Asleep reports whether power management has turned the function off, as
// drivers do when the cable is out.
func (m *Monitor) Asleep() bool {
	state, _ := m.power.Read()
	return state == "suspended" || state == "suspending" || state == "resuming"
}

// Presume raises the baseline of a function whose interface is up, for a reader
// that has never seen it well. Its driver must have made it a bus master if it
// has MSI vectors, which are memory writes, or if nothing else is enabled either.
func (m *Monitor) Presume(base *Baseline) {
	if m.Asleep() {
		return
	}
	command, ok := m.read(regCommand, 32)
	if ok && command&(commandIO|commandMemory) == 0 || len(sysfs.List(string(m.fn)+"/msi_irqs", "")) > 0 {
		base.Command |= commandMaster
	}
}

// Faults compares a running function with its baseline, which it raises.
func (m *Monitor) Faults(base *Baseline) nic.BusFault {
	command, ok := m.read(regCommand, 32)
	switch {
	case !ok:
		return 0
	case command == 0xffffffff:
		return nic.BusUnreachable
	}
	var faults nic.BusFault
	base.Command |= command & (commandIO | commandMemory | commandMaster)
	lost := base.Command &^ command
	if lost&commandMaster != 0 {
		faults |= nic.BusNoMaster
	}
	if lost&(commandIO|commandMemory) != 0 {
		faults |= nic.BusNoDecode
		if m.fn.barsCleared() {
			faults |= nic.BusConfigLost
		}
	}
	if m.interruptsOff(base) {
		faults |= nic.BusNoInterrupt
	}
	return faults
}

func (m *Monitor) interruptsOff(base *Baseline) bool {
	if control := m.control(m.caps.msix); control&msixEnable != 0 {
		base.MSI = true
		return control&msixMasked != 0
	}
	if m.control(m.caps.msi)&msiEnable != 0 {
		base.MSI = true
		return false
	}
	// A driver that fell back to a wired interrupt has given its vectors up.
	return base.MSI && len(sysfs.List(string(m.fn)+"/msi_irqs", "")) > 0
}

func (m *Monitor) control(capability int64) uint32 {
	if capability == 0 {
		return 0
	}
	v, _ := m.read(capability+2, 16)
	return v
}

// barsCleared reports that no base address register holds an address.
func (f Function) barsCleared() bool {
	for i := range int64(6) {
		if bar, ok := f.read(regBAR0+4*i, 32); !ok || bar&^0xf != 0 {
			return false
		}
	}
	return true
}

func (m *Monitor) link() (speed, width uint32) {
	if m.caps.express == 0 {
		return 0, 0
	}
	status, _ := m.read(m.caps.express+expressLinkStatus, 16)
	speed, width = status&0xf, status>>4&0x3f
	if status == 0xffff || width == 0 {
		return 0, 0
	}
	return speed, width
}

// Narrowed describes a link that has been below its baseline for two polls. The
// advertised maximum would be the wrong measure, since the slot may offer less.
func (m *Monitor) Narrowed(base *Baseline) string {
	speed, width := m.link()
	base.Speed, base.Width = max(base.Speed, speed), max(base.Width, width)
	m.narrowed++
	if speed == 0 || speed == base.Speed && width == base.Width {
		m.narrowed = 0
	}
	if m.narrowed < 2 {
		return ""
	}
	return fmt.Sprintf("the PCIe link retrained to generation %d x%d, from generation %d x%d", speed, width, base.Speed, base.Width)
}

// Errors returns the errors recorded since the last call.
func (m *Monitor) Errors() []nic.BusError {
	var all []nic.BusError
	for _, s := range m.sources {
		all = append(all, s.poll(m.mayWrite)...)
	}
	return all
}

// Repeats is for calling between two calls of Errors. A latch holds only one
// error of a kind, so for a while after a correctable one it is read more often.
func (m *Monitor) Repeats() (all []nic.BusError) {
	for _, s := range m.sources {
		for _, l := range s.latches {
			if l.busy > 0 && !m.Asleep() {
				all = append(all, s.pollLatch(l, m.mayWrite)...)
			}
		}
	}
	return all
}

// Registers shows the registers that the checks read.
func (m *Monitor) Registers() string {
	var b strings.Builder
	show := func(fn Function, name string, base, offset, bits int64) {
		if v, ok := fn.read(base+offset, bits); ok && base != 0 {
			fmt.Fprintf(&b, " %s=%0*x", name, bits/4, v)
		}
	}
	show(m.fn, "command", regCommand, 0, 16)
	show(m.fn, "status", regStatus, 0, 16)
	show(m.fn, "bar0", regBAR0, 0, 32)
	show(m.fn, "msix", m.caps.msix, 2, 16)
	show(m.fn, "link", m.caps.express, expressLinkStatus, 16)
	for i, s := range m.sources {
		prefix := []string{"", "port_"}[i]
		show(s.fn, prefix+"aer_uncorrectable", s.aer, aerUncorrectable, 32)
		show(s.fn, prefix+"aer_correctable", s.aer, aerCorrectable, 32)
	}
	return strings.TrimSpace(b.String())
}
