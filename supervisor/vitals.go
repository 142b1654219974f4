package supervisor

import (
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// Vitals are what is cheap to know of a NIC, for those who ask often.
type Vitals struct {
	nic.Identity
	Driver            string
	Observe           bool
	Service           Service
	Link              string // as in Status
	Stranded, Retired bool
	Settling          bool // it has passed its check, and only the host's settings keep it lost
	Paused            bool
	Silent            bool // its neighbours have stopped answering

	Firmware     string // its version, if it has one
	FirmwareRead bool   // false until the first full reading of the settings

	Speed    uint32 // in Mb/s; 0 if unknown
	Counters nic.Counters
	Dropped  uint64 // frames, in drop-mode
	// BadPins says why some of the Policy's pins are ignored, if any are.
	BadPins string
	// Stuck says that the NIC's loop has missed its own deadlines, which no
	// device or disk should be able to cause.
	Stuck bool
}

// Vitals describes every NIC. Wherever a NIC's name is wanted, its Key will do.
func (s *Supervisor) Vitals() (all []Vitals) {
	for _, m := range s.all() {
		v, _ := m.board.read()
		all = append(all, Vitals{Identity: v.id, Driver: v.driver, Observe: m.policy.Observe, Service: v.service(), Link: v.link(),
			Stranded: v.phase.ladderFailed(), Retired: v.phase == retired, Speed: v.speed, Counters: v.counters, Dropped: v.sample.Discarded, BadPins: v.badPins,
			Paused: !m.pauseEnd(&v.account).IsZero(), Silent: v.silent(), Settling: v.settling,
			Firmware: v.firmware, FirmwareRead: v.firmwareRead,
			Stuck: v.phase != stopped && m.dev.overdue() > m.longestSilence()})
	}
	return all
}

// longestSilence allows for the wait between two samples: twice the interval, rounded up to a beat.
func (m *machine) longestSilence() time.Duration {
	return 3*m.policy.Watchdog.Interval + 10*time.Second
}
