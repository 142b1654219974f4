// Package kernlog reads kernel messages: which device one is about, and what it
// says of that device.
package kernlog

import (
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/lazy"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
)

// longest is how much of a message is read. The kernel cuts its own at 1 KiB,
// and escapes can make that four times as long.
const longest = 4096

// A Message is one kernel message.
type Message struct {
	Text string
	// Each of these is empty unless the message names it.
	Driver, Address, Interface string
	// PCIClass is the class and subclass, in hexadecimal, of a device that the PCI core has just found.
	PCIClass string
	// NIC says that the message itself shows its subject to be a NIC.
	NIC bool

	// Class is empty for a message that reports no error.
	Class  ereports.Class
	Detail string
	// Remedy is set for a fatal error: the gentlest rung that could cure it.
	Remedy nic.Rung
	drivers.Flags
	AER AERLine
	// Firmware names a file that the kernel could not load for the subject, which
	// need not be a NIC. Many are optional, so that alone is no error.
	Firmware string
	Link     LinkChange
	// FromBond says that Link is a bond's word, and not the driver's.
	FromBond bool
	// Stream is the stream ID, in hexadecimal, by which an Arm SMMU names a device.
	Stream string
	SMMU   SMMULine

	body string // the first line, after its subject
}

func (m *Message) take(class ereports.Class, remedy nic.Rung, detail string) {
	m.Class, m.Remedy, m.Detail = class, remedy, detail
}

// Parse reads a message that has no time stamp or other prefix.
func Parse(text string) Message {
	m := Message{Text: text[:min(len(text), longest)]}
	first, _, _ := strings.Cut(m.Text, "\n")
	body := m.readSubject(first)
	m.body, m.Firmware = body, missingFirmware(body)
	head, rest, _ := strings.Cut(first, ": ")
	switch {
	// A PHY's driver has any name, and does not give the NIC's.
	case !m.NIC && (strings.HasPrefix(rest, "Downshift occurred") || strings.HasSuffix(rest, "ncompatible SFP module inserted")):
		m.Driver, m.Address, m.body = "", "", rest
		m.match()
	case m.Driver == "usb" && strings.HasPrefix(body, "USB disconnect"):
		m.Driver, m.Link = "", Unplugged
	case strings.Contains(rest, "link status definitely") && m.readBond(first):
	case !m.NIC && m.readPHY(head, rest):
	case m.readBus(first, body):
	case m.NIC:
		m.match()
	}
	return m
}

// match reads the body of a NIC's message.
func (m *Message) match() {
	e := drivers.Match(m.Driver, m.body)
	m.take(e.Class, e.Remedy, e.Detail)
	m.Flags, m.Link = e.Flags, linkChange(m.body)
}

// Fatal reports whether the message tells of an error that stops a NIC.
func (m Message) Fatal() bool { return m.Remedy != "" || m.Stops }

// Module returns one name for a driver that goes by several.
func Module(driver string) string { return drivers.Module(driver) }

var (
	nameShape = lazy.Regexp(`^(eth\d|en[abcdiopsvxP]|em\d|p\d+p\d|wl|ww|ib[\dps]|[lw]an\d*$|usb\d+$|nic\d|net\d|swp\d|sfp\d)[\w.-]{0,14}$`)
	// qlogicPrefix is "[function:line(interface)]", which bnx2x, qed and qede print.
	qlogicPrefix = lazy.Regexp(`^\[\w+:\d+\(([^ ]*?)\)\]`)
)

// usualName knows what the kernel and udev call interfaces.
func usualName(name string) bool {
	// Most words fail the first tests, which are far quicker.
	return len(name) > 1 && len(name) < 20 && strings.IndexByte("eiplnsuw", name[0]) >= 0 && nameShape().MatchString(name)
}

// readSubject reads the "driver address interface: " that starts a device's
// message, any part of which may be missing, and returns the rest.
func (m *Message) readSubject(line string) string {
	if strings.HasPrefix(line, "[qed") {
		m.Driver, m.NIC = Module("qed"), true
		return m.readQLogic(line)
	}
	head, body, found := strings.Cut(line, ": ")
	if !found {
		return line
	}
	if head == "NETDEV WATCHDOG" { // Until Linux 6.7: "eth0 (driver): ", or before 2.6.27 "eth0: ".
		subject, _, _ := strings.Cut(body, ": ")
		name, driver, _ := strings.Cut(subject, " ")
		if name != "CPU" && len(name) < 16 {
			m.Interface, m.Driver, m.NIC = name, Module(strings.Trim(driver, "()")), true
		}
		return line
	}
	if found := oldProbe(head, body); found != "" {
		m.Driver, m.Address = Module(head), found
		m.NIC = drivers.DrivesNICs(m.Driver) || calledEthernet(m.Driver, m.Address)
		return body
	}
	head, _, netdev := strings.Cut(head, " (") // "(unnamed net_device)", "(unregistering)"
	if strings.Count(head, " ") > 2 {
		words := strings.Fields(head)
		if n := len(words); n > 3 && isPCI(words[n-2]) && usualName(words[n-1]) { // A driver's name may have spaces.
			m.Address, m.Interface, m.NIC = words[n-2], words[n-1], true
			return body
		}
		return line
	}
	first, rest, _ := strings.Cut(head, " ")
	second, third, _ := strings.Cut(rest, " ")
	switch m.Driver = Module(first); {
	case second == "" && isPCI(first):
		m.Driver, m.Address = "", first
	case second == "" && !drivers.DrivesNICs(m.Driver) && usualName(first):
		m.Driver, m.Interface = "", first
	case third == "" && first == "net" && usualName(second):
		m.Driver, m.Interface = "", second
	case third == "" && drivers.DrivesNICs(m.Driver) && usualName(second):
		m.Interface = second
	case third == "" && drivers.DrivesNICs(m.Driver) && isProgram(second) && !strings.Contains(second, first): // A host with a driver's name.
		m.Driver = ""
		return line
	default:
		m.Address, m.Interface = second, third
	}
	if m.Interface == m.Address || m.Interface == "eth%d" { // It has no name yet.
		m.Interface = ""
	}
	m.NIC = drivers.DrivesNICs(m.Driver) || netdev && isPCI(m.Address) || calledEthernet(m.Driver, m.Address)
	if m.Driver == "platform" { // The bus speaks for a device that has no driver.
		m.Driver = ""
	}
	if !m.NIC && m.Interface != "" {
		m.NIC = usualName(m.Interface) || onlyOfNICs(body)
		if !m.NIC {
			m.Interface = ""
		}
	}
	if m.Interface == "" && (m.NIC || m.Driver == "") {
		return m.readLateSubject(body)
	}
	return body
}

// isProgram tells syslog's tag from a device's address, which has a digit or a colon.
func isProgram(word string) bool {
	return strings.HasSuffix(word, "]") || word != "" && !strings.ContainsAny(word, "0123456789<:")
}

// onlyOfNICs knows a NIC of any driver and name by what is said of it.
func onlyOfNICs(body string) bool {
	return slices.ContainsFunc([]string{"NETDEV WATCHDOG: CPU", "Link is Up - ", "Link is Down", "NIC Link is ", "PHY Link ", "unsupported SFP module"},
		func(start string) bool { return strings.HasPrefix(body, start) })
}

// oldProbe returns the address in "driver: probe of address failed", the form before Linux 6.9.
func oldProbe(head, body string) string {
	rest, found := strings.CutPrefix(body, "probe of ")
	if address, outcome, _ := strings.Cut(rest, " "); found && strings.HasPrefix(outcome, "failed") && !strings.Contains(head, " ") {
		return address
	}
	return ""
}

// calledEthernet knows a NIC of an unknown driver by the names that device trees and vendors use.
func calledEthernet(driver, address string) bool {
	_, node, _ := strings.Cut(address, ".")
	return node == "ethernet" || node == "eth" || node == "gmac" || isPCI(address) && (strings.HasSuffix(driver, "-eth") || strings.HasSuffix(driver, "_eth"))
}

// readLateSubject reads the forms of drivers that print their own prefix.
func (m *Message) readLateSubject(body string) string {
	if m.Driver == "bnx2x" && strings.HasPrefix(body, "[") {
		return m.readQLogic(body)
	}
	if name, rest, _ := strings.Cut(body, " "); m.NIC && len(name) < 16 && strings.HasPrefix(rest, "NIC Link is ") && !strings.HasSuffix(name, ":") {
		m.Interface = name
		return rest
	}
	switch word, rest, found := strings.Cut(body, ": "); {
	case found && m.Address == "" && isPCI(word):
		m.Address = word
		return m.readLateSubject(rest)
	case found && len(word) < 16 && usualName(word) && strings.ContainsAny(word, "0123456789") && !strings.Contains(word, "_"):
		m.Interface, m.NIC = word, true
		return rest
	}
	return body
}

func (m *Message) readQLogic(text string) string {
	found := qlogicPrefix().FindStringSubmatch(text)
	if found == nil {
		return text
	}
	if name := found[1]; !strings.ContainsAny(name, "?%:") { // It may have none yet.
		m.Interface = name
	}
	return text[len(found[0]):]
}

// isPCI reports whether text is an address such as 0000:01:00.0.
func isPCI(text string) bool {
	n := len(text)
	return n >= 12 && n <= 16 && text[n-2] == '.' && text[n-5] == ':' && text[n-8] == ':' && strings.Trim(text, "0123456789abcdef:.") == ""
}
