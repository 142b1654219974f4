package pcibus

import (
	"slices"
	"strconv"
	"strings"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/sysfs"
)

// An errorBit is one kind of error: its bit in a status register, its name in
// Linux's aer_dev_* counters, and the tail of its ereport class.
type errorBit struct {
	bit           uint
	counter, code string
	text          string
}

var (
	statusBits = []errorBit{
		{8, "", "status.mdpe", "master data parity error"},
		{11, "", "status.sig-ta", "signalled target abort"},
		{12, "", "status.rec-ta", "received target abort"},
		{13, "", "status.rec-ma", "received master abort"},
		{14, "", "status.sserr", "signalled system error"},
		{15, "", "status.dpe", "detected parity error"},
	}
	correctableBits = []errorBit{
		{0, "RxErr", "pl.re", "receiver error"},
		{6, "BadTLP", "dl.btlp", "bad TLP"},
		{7, "BadDLLP", "dl.bdllp", "bad DLLP"},
		{8, "Rollover", "dl.rnr", "replay number rollover"},
		{12, "Timeout", "dl.rto", "replay timeout"},
		{13, "NonFatalErr", "a-nonfatal", "advisory non-fatal error"},
		{14, "CorrIntErr", "intern_corr", "internal error"},
		{15, "HeaderOF", "header_overflow", "header log overflow"},
	}
	uncorrectableBits = []errorBit{
		{4, "DLP", "dl.dllp", "data link protocol error"},
		{5, "SDES", "pl.sd", "surprise link down"},
		{12, "TLP", "tl.ptlp", "poisoned TLP"},
		{13, "FCP", "tl.fcp", "flow control protocol error"},
		{14, "CmpltTO", "tl.cto", "completion timeout"},
		{15, "CmpltAbrt", "tl.ca", "completer abort"},
		{16, "UnxCmplt", "tl.uc", "unexpected completion"},
		{17, "RxOF", "tl.rof", "receiver overflow"},
		{18, "MalfTLP", "tl.mtlp", "malformed TLP"},
		{19, "ECRC", "tl.ecrc", "ECRC error"},
		{20, "UnsupReq", "tl.ur", "unsupported request"},
		{21, "ACSViol", "tl.acs", "ACS violation"},
		{22, "UncorrIntErr", "intern_uncorr", "internal error"},
	}
)

var severityNames = map[nic.Severity]string{nic.Correctable: "correctable", nic.NonFatal: "non-fatal", nic.Fatal: "fatal"}

// An errorSource is a function's records of errors. The kernel counts those
// that it handles and clears them; the others stay latched in the registers.
type errorSource struct {
	fn      Function
	aer     int64
	latches []*latch
	counts  map[string]uint64 // by file and counter
}

type latch struct {
	offset, bits   int64
	mask, severity int64 // offsets; 0 if there is no such register
	kinds          []errorBit
	least          nic.Severity

	last, told uint32
}

func newErrorSource(fn Function, caps capabilities) *errorSource {
	s := &errorSource{fn: fn, aer: caps.aer, counts: map[string]uint64{}}
	s.latches = []*latch{{offset: regStatus, bits: 16, kinds: statusBits, least: nic.NonFatal}}
	if at := caps.aer; at != 0 {
		s.latches = append(s.latches,
			&latch{offset: at + aerCorrectable, bits: 32, mask: at + aerCorrectableMask, kinds: correctableBits},
			&latch{offset: at + aerUncorrectable, bits: 32, mask: at + aerUncorrectableMask,
				severity: at + aerUncorrectableSeverity, kinds: uncorrectableBits, least: nic.NonFatal})
	}
	for _, l := range s.latches {
		l.last = l.read(fn)
		l.told = l.last
	}
	s.counted()
	return s
}

func (s *errorSource) error(kind errorBit, severity nic.Severity, count uint64) nic.BusError {
	return nic.BusError{Code: kind.code, Text: severityNames[severity] + " " + kind.text,
		Source: s.fn.Address(), Severity: severity, Count: count}
}

// read returns the errors that are latched and not masked.
func (l *latch) read(fn Function) uint32 {
	v, _ := fn.read(l.offset, l.bits)
	if v == 1<<l.bits-1 {
		return 0 // The function is unreachable.
	}
	var known uint32
	for _, kind := range l.kinds {
		known |= 1 << kind.bit
	}
	if v &= known; v != 0 && l.mask != 0 {
		mask, _ := fn.read(l.mask, 32)
		v &^= mask
	}
	return v
}

func (s *errorSource) poll(mayWrite bool) []nic.BusError {
	found := s.counted()
	for _, l := range s.latches {
		now := l.read(s.fn)
		// A bit that is set in two polls running is not being handled by the kernel.
		stuck := now & l.last
		var fatal uint32
		if stuck != 0 && l.severity != 0 {
			fatal, _ = s.fn.read(l.severity, 32)
		}
		for _, kind := range l.kinds {
			if bit := uint32(1) << kind.bit; stuck&^l.told&bit == 0 {
				continue
			} else if fatal&bit != 0 {
				found = append(found, s.error(kind, nic.Fatal, 1))
			} else {
				found = append(found, s.error(kind, l.least, 1))
			}
		}
		l.last, l.told = now, stuck
		if mayWrite && stuck != 0 && s.fn.write(l.offset, l.bits, stuck) == nil {
			l.told &= l.read(s.fn) // A bit that will not clear is told once.
			l.last &^= stuck &^ l.told
		}
	}
	return found
}

// counted returns what the kernel has counted since the last call.
func (s *errorSource) counted() []nic.BusError {
	if s.aer == 0 {
		return nil
	}
	var found []nic.BusError
	for severity, file := range []string{nic.Correctable: "correctable", nic.NonFatal: "nonfatal", nic.Fatal: "fatal"} {
		kinds := uncorrectableBits
		if nic.Severity(severity) == nic.Correctable {
			kinds = correctableBits
		}
		for line := range strings.Lines(sysfs.Text(string(s.fn) + "/aer_dev_" + file)) {
			name, number, _ := strings.Cut(strings.TrimSpace(line), " ")
			if number == "0" {
				continue
			}
			n, _ := strconv.ParseUint(number, 10, 64)
			i := slices.IndexFunc(kinds, func(k errorBit) bool { return k.counter == name })
			if was := s.counts[file+name]; i >= 0 && n > was {
				found = append(found, s.error(kinds[i], nic.Severity(severity), n-was))
			}
			s.counts[file+name] = n
		}
	}
	return found
}
