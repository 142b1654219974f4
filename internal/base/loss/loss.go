// Package loss is what the writer and the readers of service.lost share. It tells a
// requested reset from an outage by its words, since stored histories have nothing else.
package loss

import (
	"strings"
	"time"
)

// Overrun is how long a requested reset may take before it is an outage after all.
const Overrun = 2 * time.Minute

const resumed = "resuming an interrupted recovery: "

// An Origin is why service was lost.
type Origin int

// The origins. A bystander shares a card or a bus with a NIC that was reset.
const (
	Fault Origin = iota + 1
	Request
	Bystander
)

// Resumed returns the detail of service.lost as it first was, and whether a
// later daemon has repeated it.
func Resumed(detail string) (string, bool) { return strings.CutPrefix(detail, resumed) }

// Uncured reports whether the detail of service.lost says that every reset has failed.
func Uncured(detail string) bool { return strings.Contains(detail, "; no reset cured it (") }

// OriginOf reads the detail of service.lost.
func OriginOf(detail string) Origin {
	detail, _ = Resumed(detail)
	switch {
	case strings.HasPrefix(detail, "reset on request"), strings.HasPrefix(detail, "reset in a maintenance window"):
		return Request
	case strings.HasPrefix(detail, "the reset of ") && strings.Contains(detail, " hits this NIC too"):
		return Bystander
	}
	return Fault
}

// Origins has those of the NICs of one incident, by any key that tells them apart.
type Origins map[string]Origin

// Failed takes a fatal error.
func (o Origins) Failed(nic string) { o[nic] = Fault }

// Lost takes the detail of each service.lost, in order.
func (o Origins) Lost(nic, detail string) {
	switch {
	case Uncured(detail):
		o[nic] = Fault
	case o[nic] == 0:
		o[nic] = OriginOf(detail)
	}
}

// Requested reports whether a NIC's loss of a given length was asked for, and so is no outage.
func (o Origins) Requested(nic string, length time.Duration) bool {
	seen := map[Origin]bool{}
	for _, origin := range o {
		seen[origin] = true
	}
	return length <= Overrun && (o[nic] == Request || o[nic] == Bystander && seen[Request] && !seen[Fault])
}

// Settings is the key under which a loss gives the number of settings to replay, if it is at least ManySettings.
const Settings = "settings"

// ManySettings is how many take the host about as long as one command may take the device.
const ManySettings = 10_000

// Scale lengthens a recovery's deadline by the host's work on that many settings.
func Scale(limit time.Duration, settings int) time.Duration {
	return limit * time.Duration(1+settings/ManySettings)
}
