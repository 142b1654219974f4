package watchdog

import (
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// Certainty says how surely a finding is the device's fault.
type Certainty int

// The certainties, surest first.
const (
	// Certain: the device, its bus or its driver shows the fault.
	Certain Certainty = iota
	// Likely: nothing arrives, and the device gives a sign that has other causes too.
	Likely
	// Possible: nothing arrives, and that is all. The network does the same.
	Possible
)

// A Finding is an error, ready to be posted.
type Finding struct {
	Class    ereports.Class
	Detail   string
	Count    uint64 // of errors, if there were several
	Source   string // tells errors of one class apart, where they should not be added up
	Evidence map[string]string
	// The rest applies to fatal findings.
	Certainty Certainty
	Age       time.Duration // how long the evidence has stood
	Remedy    nic.Rung      // the gentlest rung that could cure it
	Receive   bool          // only frames arriving prove a cure
	Hearsay   bool          // it is less than Certain, so the network may be to blame
}

// A symptom is all that a detector says of a failure. What could cure it is
// written here once, and what is done about it is for the caller to choose.
type symptom Finding

var (
	txStall       = symptom{Class: ereports.DeviceStall, Remedy: nic.RungLink}
	rxStall       = symptom{Class: ereports.DeviceStall, Remedy: nic.RungLink, Receive: true}
	rxStallLikely = symptom{Class: ereports.DeviceStall, Remedy: nic.RungLink, Receive: true, Certainty: Likely, Hearsay: true}
	silence       = symptom{Class: ereports.LinkSilent, Remedy: nic.RungLink, Receive: true, Certainty: Possible, Hearsay: true}
	closed        = symptom{Class: ereports.DeviceInvalidState, Remedy: nic.RungLink}
	noResponse    = symptom{Class: ereports.DeviceNoResponse, Remedy: nic.RungRebind}
	busDisabled   = symptom{Class: ereports.BusDisabled, Remedy: nic.RungMend}
	fatalBusError = symptom{Class: ereports.BusUncorrectable, Remedy: nic.RungFunction}
	unreachable   = symptom{Class: ereports.BusUnreachable, Remedy: nic.RungBus}
	configLost    = symptom{Class: ereports.BusConfigLost, Remedy: nic.RungRemove}
	deviceStopped = symptom{Class: ereports.DeviceInvalidState, Remedy: nic.RungRemove}
)

func (s symptom) finding(detail string) Finding {
	s.Detail = detail
	return Finding(s)
}

// NoResponse returns the finding for a request that a device left unanswered.
func NoResponse(detail string) Finding { return noResponse.finding(detail) }
