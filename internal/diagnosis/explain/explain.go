// Package explain finds the ereports in a saved kernel log.
package explain

import (
	"cmp"
	"io"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/advice"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
)

// Errors of one NIC share an ENA while they are this close, in time if the log
// has time stamps and else in lines.
const incidentSeconds, incidentLines = 60, 200

// aerLines is how far the report of one PCIe error may spread.
const aerLines = 50

// A Finding is an ereport that was read from a log.
type Finding struct {
	Time    *time.Time     `json:"time"`            // nil if the log has no whole date
	Stamp   string         `json:"stamp,omitempty"` // the time as the log has it
	Class   ereports.Class `json:"class"`
	NIC     string         `json:"nic"` // its name, or if the log has none its address
	Address string         `json:"address,omitempty"`
	Driver  string         `json:"driver,omitempty"`
	ENA     ereports.ENA   `json:"ena"`
	Fatal   bool           `json:"fatal"`
	Detail  string         `json:"detail"`
	Count   uint64         `json:"count,omitempty"` // if it stands for more than one
	File    string         `json:"file,omitempty"`  // as it was given to Read
	Line    int            `json:"line"`
	Message string         `json:"message"`
	Advice  string         `json:"advice"`
	Cure    string         `json:"cure,omitempty"` // a shell command
}

// An event is a message, with its place in the log.
type event struct {
	kernlog.Message
	mark
	count uint64
}

// A Reader finds the errors of NICs in logs. Its memory does not grow with them.
type Reader struct {
	summary Summary
	each    func(Finding) error
	err     error
	lines   int     // of all files
	held    wrapped // a line that the next may continue; of no pieces if there is none

	boot
}

// A boot is the time in which names and addresses keep their meaning.
type boot struct {
	cards census
	aer   *event // a PCIe error whose lines are still coming
	smmu  *event // an SMMU's, likewise
	slow  *event // a PHY's downshift, whose NIC is the next to have a link
	woke  mark   // the latest boot, suspend or resume
	guest bool   // the host is a virtual machine
}

// NewReader returns a Reader that calls each for every error of a NIC.
func NewReader(each func(Finding) error) *Reader { return &Reader{each: each} }

// Read reads a file, as the sequel of the one before unless End came between.
// After an error, what was read until then still counts.
func (r *Reader) Read(name string, log io.Reader) error {
	r.summary.Files = append(r.summary.Files, File{Name: name, before: r.lines})
	file := &r.summary.Files[len(r.summary.Files)-1]
	text, err := decode(log)
	if err != nil {
		file.Broken = true
		return err
	}
	var f formats
	var soft softBreaks
	read := func(line string) {
		if e, ok := f.read(line); ok {
			r.unwrap(e)
		} else {
			r.release()
		}
	}
	s := lines(text, &r.summary.Cut)
	for r.err == nil && s.Scan() {
		line := s.Text()
		file.Lines++
		file.Text = file.Text || hasContent(line)
		if held, ended := soft.endedBy(line); ended {
			read(held)
		}
		r.lines++
		if whole, done := soft.add(line); done {
			read(whole)
		}
	}
	if soft.pieces != nil {
		read(soft.join())
	}
	r.release()
	file.Broken = s.Err() != nil
	return cmp.Or(r.err, s.Err())
}

// End ends a log, and reports the errors that were waiting for more of it.
// It returns the summary of all logs so far, and the first error that each returned.
func (r *Reader) End() (Summary, error) {
	r.endBoot(true)
	return r.summary, r.err
}

func (r *Reader) take(in entry, m kernlog.Message, line int) {
	e := event{Message: m, mark: mark{line: line}, count: in.count}
	if address := listedNIC(in.text); address != "" {
		e.Message = kernlog.Message{Text: m.Text, Address: address, NIC: true}
		r.learn(e)
		return
	}
	if m.Class == "" && (isWireless(m.Interface) || m.Driver == "" && m.Address == "" && m.Link == kernlog.LinkSetUp) { // The second is a container's interface.
		e.Message = kernlog.Message{Text: m.Text, Driver: m.Driver, Address: m.Address}
	}
	booted, woke := strings.HasPrefix(in.text, "Linux version "), wakes(in.text)
	if in.kernel || booted || e.NIC || e.Class != "" {
		r.summary.Files[len(r.summary.Files)-1].Kernel++
	}
	if e.NIC || e.Class != "" || e.Firmware != "" || e.Link != kernlog.NoLinkChange || booted || woke {
		e.at = readStamp(in.stamp)
	}
	switch {
	case booted:
		r.endBoot(false)
		r.woke = e.mark
		return
	case woke:
		r.wake(e.mark)
	case strings.HasPrefix(in.text, "Hypervisor detected: "):
		r.guest = true
	case e.SMMU != kernlog.NotSMMU:
		r.takeSMMU(e)
		return
	case e.Link == kernlog.Unplugged:
		if e.NIC {
			r.learn(e)
		}
		r.unplug(e)
		return
	}
	e.Message = r.recognise(e.Message)
	if open := r.aer; open != nil && !open.extend(e) {
		r.aer = nil
		r.place(*open)
	}
	if e.NIC {
		if r.smmu != nil && r.smmu.Stream != "" && e.Class != "" { // The cause goes before its effects.
			r.endSMMU()
		}
		r.learn(e)
		r.observe(e)
	} else {
		r.cards.noteOther(e.Message)
	}
	switch {
	case e.IfPlugged && r.cards.find(e.Message) != nil: // followPlug has it.
	case e.Class == "":
		r.keepUnjudged(e)
	case r.aer != nil:
	case e.AER != kernlog.NotAER:
		r.aer = new(e)
	case e.Class == ereports.LinkSlow && !e.NIC:
		r.endSlow(&card{})
		r.slow = new(e)
	case e.Class == ereports.LinkModule && !e.NIC: // A PHY's.
		r.report(e, &card{})
	default:
		r.place(e)
	}
}

func (r *Reader) learn(e event) {
	for _, waited := range r.cards.learn(e) {
		r.place(waited)
	}
}

// recognise reads a message again with what the log has told of its subject.
func (r *Reader) recognise(m kernlog.Message) kernlog.Message {
	if m.Class != "" || m.Interface == "" && m.Address == "" {
		return m
	}
	switch c := r.cards.find(m); {
	case c == nil:
	case m.NIC:
		return m.OfDriver(c.driver)
	default: // Its driver is not in the table.
		if again := m.OfNIC(); m.Firmware != "" || again.Class == ereports.DeviceProbeFailed || again.Pending {
			return again
		}
	}
	return m
}

// observe keeps track of what is no error by itself.
func (r *Reader) observe(e event) {
	c := r.cards.find(e.Message)
	if c == nil {
		return
	}
	if e.Firmware != "" {
		c.lacks = new(e)
	}
	switch {
	case e.PCIClass != "" && strings.Contains(e.Text, "[1af4:"): // virtio_net never gives the PCI address.
		c.driver = "virtio_net"
	case e.Pending, e.PCIClass != "" && c.driver == "":
		c.unbound = new(e)
	case e.Driver != "" || e.Interface != "":
		c.unbound = nil
	}
	if e.Link == kernlog.LinkUp {
		if c.lacks != nil {
			c.optional, c.lacks = c.lacks.Firmware, nil
		}
		c.missing = ""
		if e.Class == ereports.LinkSlow {
			r.slow = nil // This line says the same, and names the NIC.
		}
		r.endSlow(c)
	}
	r.followPlug(c, e)
	r.follow(c, e)
}

func (r *Reader) endSlow(c *card) {
	if e := r.slow; e != nil {
		r.slow = nil
		r.report(*e, c)
	}
}

// extend adds the next line of the same PCIe error, and reports whether more may follow.
func (e *event) extend(next event) bool {
	switch {
	case next.AER == kernlog.NotAER: // Other lines can come between.
		return next.Class == "" && !next.NIC && next.line-e.line < aerLines
	case next.Address != e.Address:
		return false
	case next.AER == kernlog.AEROther:
		return true
	case next.AER <= e.AER: // Another error.
		return false
	case next.AER == kernlog.AERKind:
		e.Class, e.Detail, e.AER = next.Class, e.Detail+": "+next.Detail, next.AER
	default:
		e.Message = next.Message
	}
	return true
}

// endBoot reports what was waiting. last says that the log ends here too.
func (r *Reader) endBoot(last bool) {
	if r.aer != nil {
		r.place(*r.aer)
	}
	r.endSMMU()
	r.endSlow(&card{})
	for _, e := range r.cards.waiting {
		r.giveUp(e)
	}
	for _, c := range r.cards.all {
		r.endPlug(c, last)
		r.endLink(c, last)
		r.endFirmware(c)
		r.endUnbound(c)
		r.summary.addNIC(c)
	}
	r.boot = boot{}
}

func (r *Reader) place(e event) {
	if c := r.cards.find(e.Message); c != nil {
		r.report(e, c)
	} else if old, evicted := r.cards.hold(e); evicted {
		r.giveUp(old)
	}
}

// giveUp disposes of an error whose device no line has shown to be a NIC.
func (r *Reader) giveUp(e event) {
	if e.NIC { // A NIC's driver spoke, and never said of which.
		r.report(e, &card{driver: e.Driver})
	} else {
		r.summary.addOtherDevice(e, r.cards.others[e.Address])
	}
}

func (r *Reader) platform(c *card) drivers.Platform {
	return drivers.PlatformOf(c.driver, c.address, r.guest)
}

func (r *Reader) report(e event, c *card) {
	platform := r.platform(c)
	if e.IfUsed && c.name == "" {
		r.summary.addUnjudged(e, "If that port is in use: "+advice.For(platform, e.Class))
		return
	}
	if e.Class == ereports.DevicePFReset && r.woke.near(e.mark, bootSeconds) && c.setUpResets < mostExcused {
		c.setUpResets++
		return
	}
	if !c.last.near(e.mark, incidentSeconds) {
		c.ena = ereports.ENA(e.line)
	}
	c.last = e.mark
	if e.Fatal() {
		c.link.disturb(e.mark)
	}
	c.blameFirmware(&e)
	c.blameRefusal(&e)
	f := Finding{Stamp: e.at.text, Class: e.Class, NIC: cmp.Or(c.name, c.address), Address: c.address, Driver: c.driver, ENA: c.ena,
		Fatal: e.Fatal(), Detail: e.Detail, Message: e.Text, Advice: advice.For(platform, e.Class)}
	f.File, f.Line = r.summary.locate(e.line)
	if !e.at.time.IsZero() {
		f.Time = &e.at.time
	}
	if e.count > 1 {
		f.Count = e.count
	}
	if cure, ok := advice.CureFor(c.driver, e.Class); ok {
		f.Advice += " The known cure for " + c.driver + " is to " + cure.What + "."
		f.Cure = cure.Shell(cmp.Or(c.name, "INTERFACE"))
	}
	r.summary.Findings++
	if r.err == nil {
		r.err = r.each(f)
	}
}
