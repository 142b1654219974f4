// Package pcierr names the errors that PCI registers and Linux's AER driver report.
package pcierr

// A Kind is one kind of error.
type Kind struct {
	Bit     uint   // in its status register
	Counter string // Linux's name, in the log and the aer_dev_* files
	Code    string // the tail of its ereport class
	Text    string
}

// The kinds, by register.
var (
	Status = []Kind{
		{8, "", "status.mdpe", "master data parity error"},
		{11, "", "status.sig-ta", "signalled target abort"},
		{12, "", "status.rec-ta", "received target abort"},
		{13, "", "status.rec-ma", "received master abort"},
		{14, "", "status.sserr", "signalled system error"},
		{15, "", "status.dpe", "detected parity error"},
	}
	Correctable = []Kind{
		{0, "RxErr", "pl.re", "receiver error"},
		{6, "BadTLP", "dl.btlp", "bad TLP"},
		{7, "BadDLLP", "dl.bdllp", "bad DLLP"},
		{8, "Rollover", "dl.rnr", "replay number rollover"},
		{12, "Timeout", "dl.rto", "replay timeout"},
		{13, "NonFatalErr", "a-nonfatal", "advisory non-fatal error"},
		{14, "CorrIntErr", "intern_corr", "internal error"},
		{15, "HeaderOF", "header_overflow", "header log overflow"},
	}
	Uncorrectable = []Kind{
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
