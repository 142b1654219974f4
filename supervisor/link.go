package supervisor

import (
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
)

// How long a link must keep a speed, faster or slower than its usual one, for
// that to become the usual one.
const (
	usualAfterFaster = 5 * time.Second
	usualAfterSlower = 7 * 24 * time.Hour
)

// A link follows a NIC's carrier and speed.
type link struct {
	upAt       time.Time // when it last was
	returnedAt time.Time
	gone       bool // by nobody's doing on this host
	told       bool // link.down was posted

	speed      uint32
	speedSince time.Time
}

// follow returns the ereport for a change of the carrier. While the link flaps, another counts them.
func (l *link) follow(prev, s nic.Sample, flapping bool) (e ereports.Ereport, changed bool) {
	if s.Carrier && prev.Present && (!prev.Carrier || s.LinkChanges != prev.LinkChanges) {
		l.returnedAt = time.Now()
	}
	if s.Carrier {
		l.upAt = time.Now()
	}
	l.gone = !s.Carrier && (l.gone || s.Up && prev.Carrier)
	if flapping || l.gone == l.told {
		return e, false
	}
	l.told = l.gone
	if l.gone {
		return ereports.Ereport{Class: ereports.LinkDown, Detail: "the link is down"}, true
	}
	return ereports.Ereport{Class: ereports.LinkUp, Detail: "the link is up"}, true
}

func (l *link) upWithin(d time.Duration) bool { return time.Since(l.upAt) < d }

// trackSpeed returns the link's usual speed, and the one to expect of it. Only
// a negotiated speed can disappoint, and only while the same modes are on offer.
func (l *link) trackSpeed(speed uint32, r state.Record) (usual state.Usual, expected uint32) {
	if speed != l.speed {
		l.speed, l.speedSince = speed, time.Now()
	}
	usual = r.Usual
	if r.Learned[nic.KeyAutoneg].Value != "on" {
		return usual, 0
	}
	if modes := r.Learned[nic.KeyAdvertise].Value; modes != usual.Modes {
		usual, l.speedSince = state.Usual{Modes: modes}, time.Now()
	}
	if held := time.Since(l.speedSince); speed > usual.Speed && held >= usualAfterFaster || speed != 0 && held >= usualAfterSlower {
		usual.Speed = speed
	}
	return usual, usual.Speed
}
