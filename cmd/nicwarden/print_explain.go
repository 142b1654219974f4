package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/nicwarden/nicwarden/internal/diagnosis/explain"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
)

func findingLine(line, stamp, nic, class, fatal, message string) string {
	return printable(fmt.Sprintf("%6s  %-15s  %-12s  %-32s  %-5s  %s", line, cmp.Or(stamp, "-"), cmp.Or(nic, "-"), class, fatal, message))
}

func (x *explanation) printAdvice() {
	for _, k := range x.kinds {
		fmt.Fprintf(x.out, "\n%s\n  %s\n", printable(cmp.Or(k.NIC, k.Driver, "a NIC")+": "+counted(k.Detail, k.Count)), printable(k.Advice))
		if k.Cure != "" {
			fmt.Fprintln(x.out, "   ", printable(k.Cure))
		}
	}
	if x.kinds != nil {
		fmt.Fprintln(x.out)
	}
}

var answers = map[explain.Verdict]string{
	explain.Unsure:     "No known NIC error, but this is no all-clear: see the lines above.",
	explain.Incomplete: "No NIC error in what could be read, but this is no all-clear: some input could not be.",
	explain.Empty:      "The log is empty, so it says nothing of any NIC. Reading the journal may need root, and an earlier boot needs a persistent journal.",
	explain.NotKernel:  "This does not look like a kernel log, so it says nothing of any NIC. Try: journalctl -k | nicwarden explain -",
	explain.NoNICs:     "This kernel log names no NIC, so it says nothing of their health. Try the log of a whole boot: journalctl -k -b | nicwarden explain -",
	explain.Healthy:    "No NIC errors in this log. A NIC can also stall and log nothing, which only the daemon sees.",
}

const (
	otherDevicesHeading = "Bus errors of devices that this log does not show to be NICs ('lspci -s ADDRESS' says what one is):"
	unjudgedHeading     = "Lines that read like a NIC's errors, and that nicwarden cannot judge:"
)

func (x *explanation) printSummary(s explain.Summary, verdict explain.Verdict) {
	section := func(heading string, lines []string) {
		if len(lines) > 0 {
			fmt.Fprintln(x.out, heading)
		}
		for _, line := range lines {
			fmt.Fprintln(x.out, " ", printable(line))
		}
	}
	section("Read:", describeEach(s.Files, describeFile))
	section("NICs seen:", describeEach(s.NICs, describeLoggedNIC))
	section(otherDevicesHeading, describeEach(s.OtherDevices, describeOtherDevice))
	section(unjudgedHeading, describeEach(s.Unjudged, func(d explain.UnjudgedLine) string { return describeUnjudged(d, x.several) }))
	if s.Unlisted > 0 {
		fmt.Fprintf(x.out, "  and %d more\n", s.Unlisted)
	}
	if verdict != explain.Errors {
		fmt.Fprintf(x.out, "\n%s\n", answers[verdict])
	}
}

// warnOfTheRest keeps an empty list of findings from passing for an all-clear.
func (a *app) warnOfTheRest(s explain.Summary, verdict explain.Verdict) {
	for _, d := range s.OtherDevices {
		a.warn("left out, as this log does not show it to be a NIC: " + describeOtherDevice(d))
	}
	if verdict == explain.Errors || verdict == explain.Healthy {
		return
	}
	for _, d := range s.Unjudged {
		a.warn("cannot judge " + describeUnjudged(d, len(s.Files) > 1))
	}
	a.warn(answers[verdict])
}

func describeEach[T any](items []T, describe func(T) string) (lines []string) {
	for _, item := range items {
		lines = append(lines, describe(item))
	}
	return lines
}

func describeFile(f explain.File) string {
	text := fmt.Sprintf("%s: %s, %d from the kernel", f.Name, howMany(uint64(f.Lines), "line"), f.Kernel)
	if f.Broken {
		text += "; not read to its end"
	}
	return text
}

func describeLoggedNIC(n explain.NIC) string {
	var facts []string
	add := func(holds bool, fact string) {
		if holds {
			facts = append(facts, fact)
		}
	}
	add(n.Name != "" && n.Address != "", "at "+n.Address)
	add(n.Driver != "", "driver "+n.Driver)
	add(n.Driver == "" && n.Name == "", "on the bus, and no driver names it")
	add(n.Losses > 0, "lost its link "+howMany(uint64(n.Losses), "time"))
	add(n.Link == kernlog.LinkUp, "link last seen up")
	add(n.Link == kernlog.LinkDown, "link last seen DOWN")
	add(n.Optional != "", "lacks the firmware file "+n.Optional+", which it is not known to need")
	return strings.TrimSuffix(cmp.Or(n.Name, n.Address)+": "+strings.Join(facts, ", "), ": ")
}

func describeOtherDevice(d explain.OtherDevice) string {
	device, kind := d.Device, "PCIe error"
	if d.What != "" {
		device += " (" + d.What + ")"
	}
	if d.IOMMU {
		kind = "IOMMU fault"
	}
	return device + ": " + howMany(d.Count, kind)
}

func describeUnjudged(d explain.UnjudgedLine, withFile bool) string {
	text := fmt.Sprintf("line %d: %s", d.Line, counted(d.Text, d.Count))
	if withFile {
		text = d.File + ", " + text
	}
	if d.Advice != "" {
		text = strings.TrimSuffix(text, ".") + ". " + d.Advice
	}
	return text
}

func howMany(n uint64, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
