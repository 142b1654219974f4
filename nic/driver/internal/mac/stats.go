package mac

import "github.com/nicwarden/nicwarden/nic/driver/internal/datalink"

// A Stat is a counter. Those of MIB-II and Ethernet have illumos's names.
type Stat int

// The framework keeps these.
const (
	statReceived Stat = iota
	statReceivedBytes
	statMulticastIn
	statBroadcastIn
	statSent
	statSentBytes
	statMulticastOut
	statBroadcastOut
	statHanded
	statDone
	statBlocked
	statMerged
	statRefused
	statInterrupts
	statIdleInterrupts
	// InErrors and OutErrors include the errors of every kind below.
	InErrors
	OutErrors
	TooShort
	TooLong
	commonStats
)

// A chip names in its Traits those of these that it keeps.
const (
	NoReceiveBuffer Stat = commonStats + iota
	AlignErrors
	FCSErrors
	JabberErrors
	MACReceiveErrors
	MACTransmitErrors
	CarrierErrors
	Collisions
	FirstCollisions
	MultiCollisions
	LateCollisions
	ExcessCollisions
	Deferred
	PausesIn
	PausesOut
	ReceiverRestarts
	allStats
)

var statNames = [allStats]string{
	statReceived: datalink.StatReceived, statReceivedBytes: "rbytes", statMulticastIn: "multircv", statBroadcastIn: "brdcstrcv",
	statSent: datalink.StatSent, statSentBytes: "obytes", statMulticastOut: "multixmt", statBroadcastOut: "brdcstxmt",
	statHanded: datalink.StatHanded, statDone: datalink.StatDone, statBlocked: "tx_blocked", statMerged: "rx_merged", statRefused: "rx_refused",
	statInterrupts: "interrupts", statIdleInterrupts: "idle_interrupts",
	InErrors: "ierrors", OutErrors: "oerrors", TooShort: "tooshort_errors", TooLong: "toolong_errors",
	NoReceiveBuffer: "norcvbuf", AlignErrors: "align_errors", FCSErrors: "fcs_errors", JabberErrors: "jabber_errors",
	MACReceiveErrors: "macrcv_errors", MACTransmitErrors: "macxmt_errors", CarrierErrors: "carrier_errors",
	Collisions: "collisions", FirstCollisions: "first_collisions", MultiCollisions: "multi_collisions",
	LateCollisions: "tx_late_collisions", ExcessCollisions: "ex_collisions", Deferred: "defer_xmts",
	PausesIn: "pause_rcv", PausesOut: "pause_xmt", ReceiverRestarts: "rx_restarts",
}

// Counters count from the start of the process.
type Counters struct{ n [allStats]uint64 }

// Add adds to a counter, and to the total that it is a part of.
func (c *Counters) Add(s Stat, n uint64) {
	switch c.n[s] += n; s {
	case TooShort, TooLong, AlignErrors, FCSErrors, JabberErrors, MACReceiveErrors:
		c.n[InErrors] += n
	case MACTransmitErrors, CarrierErrors, LateCollisions, ExcessCollisions:
		c.n[OutErrors] += n
	}
}

// A cast says to how many a frame is addressed. It is the distance from the
// count of bytes to that of such frames.
type cast uint8

const (
	unicast cast = iota
	multicast
	broadcast
)

func castOf(frame []byte) cast {
	switch {
	case frame[0]&1 == 0:
		return unicast
	case string(frame[:6]) == "\xff\xff\xff\xff\xff\xff":
		return broadcast
	}
	return multicast
}

// count takes statReceived or statSent.
func (c *Counters) count(way Stat, to cast, frames, bytes int) {
	c.n[way] += uint64(frames)
	c.n[way+1] += uint64(bytes)
	if to != unicast {
		c.n[way+1+Stat(to)] += uint64(frames)
	}
}
