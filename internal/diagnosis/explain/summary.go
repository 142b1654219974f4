package explain

import (
	"cmp"
	"slices"
	"strings"
	"unicode"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
)

// These bound a Summary, and the length of a line that it quotes.
const mostNICs, mostOtherDevices, mostUnjudged, longestQuote = 256, 32, 20, 400

// A Summary tells what logs hold besides their findings.
type Summary struct {
	Files    []File
	Cut      int // lines longer than LongestLine
	Findings int
	NICs     []NIC
	// OtherDevices and Unjudged are the first kinds of each, and Unlisted counts the lines of the rest.
	OtherDevices []OtherDevice
	Unjudged     []UnjudgedLine
	Unlisted     uint64
}

// A File is one that was read.
type File struct {
	Name   string
	Lines  int
	Kernel int  // lines that can be told to be the kernel's
	Text   bool // it has more than blank lines and journalctl's remarks
	Broken bool // it could not be read to its end
	before int  // lines of earlier files
}

// A NIC is one that a log names. Any of its names may be empty.
type NIC struct {
	Name, Address, Driver string

	Link     kernlog.LinkChange // the last that was seen
	Losses   int                // of its link, other than at boot and the like
	Optional string             // a firmware file that it lacks, and is not known to need
}

// An OtherDevice is a device with bus errors, which the log never shows to be a NIC.
type OtherDevice struct {
	// Device is its address, or what an SMMU gave in place of that.
	Device string
	What   string // its driver or its class, if the log has either
	IOMMU  bool   // else they are PCIe errors
	Count  uint64
}

// An UnjudgedLine is a line that reads like a NIC's error, and is no finding.
type UnjudgedLine struct {
	File   string
	Line   int
	Text   string
	Count  uint64 // of lines that differ only in their numbers
	Advice string // if the line is known, and only its weight is not
	shape  string
}

// A Verdict is the one answer for all that was read.
type Verdict int

// The verdicts. Only Healthy is an all-clear.
const (
	Errors Verdict = iota
	Unsure         // there are unjudged lines, or other devices of no known kind
	Incomplete
	Empty
	NotKernel
	NoNICs
	Healthy
)

// Verdict returns the first that holds.
func (s Summary) Verdict() Verdict {
	some := func(holds func(File) bool) bool { return slices.ContainsFunc(s.Files, holds) }
	switch {
	case s.Findings > 0:
		return Errors
	case len(s.Unjudged) > 0, s.Unlisted > 0, slices.ContainsFunc(s.OtherDevices, func(d OtherDevice) bool { return d.What == "" }):
		return Unsure
	case some(func(f File) bool { return f.Broken }):
		return Incomplete
	case !some(func(f File) bool { return f.Text }):
		return Empty
	case !some(func(f File) bool { return f.Kernel > 0 }):
		return NotKernel
	case len(s.NICs) == 0:
		return NoNICs
	}
	return Healthy
}

// hasContent is false for what journalctl prints of an empty journal.
func hasContent(line string) bool {
	line = strings.Trim(line, " \t\ufeff")
	return line != "" && line != "No journal files were found." && (!strings.HasPrefix(line, "-- ") || !strings.HasSuffix(line, " --"))
}

// locate turns a line's number among all into its file, and its number there.
func (s *Summary) locate(line int) (string, int) {
	for _, f := range slices.Backward(s.Files) {
		if f.before < line {
			return f.Name, line - f.before
		}
	}
	return "", line
}

func (s *Summary) addNIC(c *card) {
	if c.driver == "" && c.address == "" && c.link.state == kernlog.NoLinkChange && c.last.line == 0 {
		return // A bare name may be a container's, or a wireless NIC's.
	}
	i := slices.IndexFunc(s.NICs, func(n NIC) bool { return n.Name == c.name && n.Address == c.address })
	if i < 0 {
		if len(s.NICs) == mostNICs {
			return
		}
		i, s.NICs = len(s.NICs), append(s.NICs, NIC{Name: c.name, Address: c.address})
	}
	n := &s.NICs[i]
	n.Driver, n.Link, n.Optional = cmp.Or(c.driver, n.Driver), c.link.state, strings.Clone(c.optional)
	n.Losses += c.link.losses
}

// addOtherDevice takes what the rest of the log has told of the device, if anything.
func (s *Summary) addOtherDevice(e event, what string) {
	d := OtherDevice{Device: e.Address, What: what, IOMMU: e.Class == ereports.BusDMAFault}
	switch {
	case d.Device != "":
	case e.Stream == "":
		d.Device = "a device that the IOMMU does not name"
	case e.SMMU == kernlog.SMMUFault:
		d.Device = "stream ID 0x" + e.Stream
	default:
		d.Device = "stream ID 0x" + e.Stream + " (on most machines, PCI device " + requester(e.Stream) + ")"
	}
	switch i := slices.IndexFunc(s.OtherDevices, func(o OtherDevice) bool { return o.Device == d.Device && o.IOMMU == d.IOMMU }); {
	case i >= 0:
		s.OtherDevices[i].Count += e.count
		s.OtherDevices[i].What = cmp.Or(s.OtherDevices[i].What, d.What)
	case len(s.OtherDevices) < mostOtherDevices:
		d.Count = e.count
		s.OtherDevices = append(s.OtherDevices, d)
	default:
		s.Unlisted += e.count
	}
}

func (s *Summary) addUnjudged(e event, advice string) {
	text := e.Text[:min(len(e.Text), longestQuote)]
	shape := e.Address + e.Interface + strings.Join(slices.DeleteFunc(strings.Fields(text), func(word string) bool { return strings.ContainsFunc(word, unicode.IsDigit) }), " ")
	switch i := slices.IndexFunc(s.Unjudged, func(d UnjudgedLine) bool { return d.shape == shape }); {
	case i >= 0:
		s.Unjudged[i].Count += e.count
	case len(s.Unjudged) < mostUnjudged:
		d := UnjudgedLine{Text: strings.Clone(text), Count: e.count, Advice: advice, shape: shape}
		d.File, d.Line = s.locate(e.line)
		s.Unjudged = append(s.Unjudged, d)
	default:
		s.Unlisted += e.count
	}
}

// keepUnjudged keeps a message that no signature fits, if it reads like a wired NIC's error.
func (r *Reader) keepUnjudged(e event) {
	if e.SoundsBad() || !e.NIC && hidesError(e.Text) {
		r.summary.addUnjudged(e, "")
	}
}

// hidesError finds a known error behind a prefix that was not understood, or another program's tag.
func hidesError(text string) bool {
	for range 3 {
		_, rest, found := strings.Cut(text, ": ")
		if !found {
			break
		}
		text = rest
		head, _, _ := strings.Cut(text, ": ")
		if len(head) == len(text) { // A subject ends in a colon.
			break
		}
		word, _, _ := strings.Cut(head, " ")
		if at := subjectAt(head, 0); at > 0 || word == "NETDEV" || drivesNICs(word) {
			m := kernlog.Parse(text[at:])
			return !isWireless(m.Interface) && (m.Class != "" || m.SoundsBad())
		}
	}
	return false
}
