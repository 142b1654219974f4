package watchdog

import (
	"fmt"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

const (
	// driverTurn is how long a driver gets when the host's own watchdog calls it.
	driverTurn = 3 * time.Second
	// timeoutsApart is how close two such calls are if the first cured nothing.
	timeoutsApart = 12 * time.Second
	// busyBytes handed to a driver within one doubt cannot all be stuck in a
	// ring that was about to fill.
	busyBytes = 64 << 10
	// fillingRises with no fall between them are more than a queue that works shows, however busy.
	fillingRises = 5
)

// transmit has four witnesses to a stall: a queue's bytes in flight, probes
// that do not complete, bytes handed to a driver whose counter stands still, and
// the host's watchdog firing again and again.
type transmit struct {
	flow   flow
	live   bool // the counter has been seen to move steadily
	queues []queue

	probed     moment
	probeFresh bool   // a probe went out since the last sample
	probeSince moment // since when no probe has completed

	before []nic.Queue // when the query in flight began
	base   *handover   // the first answer of this doubt
	latest *handover   // an answer that awaits the next sample

	handed      uint64 // in the last answer
	handedAt    moment
	unsentSince moment
	unsentRises int

	disabledAt moment // when the registers first showed the transmitter disabled
}

type queue struct {
	since moment // bytes in flight have not fallen since
	seen  moment // the first sample to show that, if the back end saw it earlier
	// filling is since as well, but no handover clears it. rises counts the samples in which they grew.
	filling  moment
	rises    int
	timedOut moment
	repeated moment // when it timed out a second time
}

// A handover pairs the bytes handed to the driver with those in flight earlier.
type handover struct {
	handed []uint64
	unfed  []int
	queues []nic.Queue
}

func (t *transmit) forget() {
	for i := range t.queues {
		t.queues[i] = queue{timedOut: t.queues[i].timedOut}
	}
	t.flow.streak, t.probeSince, t.unsentSince, t.handedAt = 0, 0, 0, 0
	t.base, t.latest, t.disabledAt = nil, nil, 0
}

func (t *transmit) forgetTimeouts() {
	for i := range t.queues {
		t.queues[i].repeated = 0
	}
}

func (t *transmit) asking(s nic.Sample) { t.before = s.Queues }

func (t *transmit) answer(now moment, a nic.Answer) {
	hold(&t.disabledAt, a.TransmitterDisabled, now)
	t.latest = &handover{a.Handed, a.Unfed, t.before}
	var total uint64
	for _, n := range a.Handed {
		total += n
	}
	if t.handedAt != 0 && total > t.handed && t.flow.moved < t.handedAt {
		t.unsentRises++
		if t.unsentSince == 0 {
			t.unsentSince, t.unsentRises = now, 1
		}
	}
	t.handed, t.handedAt = total, now
}

func (t *transmit) observe(in *input, out *output) {
	prev, s := in.prev, in.Sample
	if len(t.queues) != len(s.Queues) || len(prev.Queues) != len(s.Queues) {
		t.forget()
		t.queues, prev = make([]queue, len(s.Queues)), s
	}
	moved := s.TxPackets != prev.TxPackets
	t.flow.observe(in, moved)
	if stalled := in.stalled(); moved && stalled < in.gap { // If other queues work, the next sample says so.
		t.flow.moved -= stalled
	}
	t.live = t.live || t.flow.steady()
	if moved {
		t.unsentSince = 0
	}
	out.driverCalled = t.followQueues(in, prev)
	switch {
	case moved || probesComplete(prev.ProbeBacklog, s.ProbeBacklog, t.probeFresh):
		t.probeSince = 0
	case t.probeSince == 0 && t.probeFresh:
		t.probeSince = max(t.probed, in.now-2*in.cfg.Interval) // One frame is not enough, however long the rest.
	}
	t.clearBusyQueues(s)

	others := len(out.suspicions)
	t.suspect(in, out)
	own := out.suspicions[others:]
	if len(own) == 0 {
		t.base = nil
	}
	out.probe |= t.probe(in, own)
}

// probesComplete allows for drivers that reclaim a frame only when they are
// given the next: their backlog never empties, but does not grow either.
func probesComplete(before, after uint64, sent bool) bool {
	return after == 0 || after < before || sent && after == before
}

// followQueues reports whether the host's watchdog has fired afresh.
func (t *transmit) followQueues(in *input, prev nic.Sample) (fired bool) {
	now := in.now
	for i, is := range in.Queues {
		q, was := &t.queues[i], prev.Queues[i]
		hold(&q.since, is.Inflight != 0 && is.Inflight >= was.Inflight && is.Completed == was.Completed, now)
		if is.Inflight != 0 && is.Stalled != 0 && (q.since == 0 || q.since == now) {
			q.since, q.seen = now-min(is.Stalled, in.gap, 2*in.cfg.Interval), now
		}
		hold(&q.filling, q.since != 0, now)
		if q.filling == 0 {
			q.rises = 0
		} else if is.Inflight > was.Inflight {
			q.rises++
		}
		if is.Timeouts > was.Timeouts {
			if q.timedOut != 0 && now-q.timedOut <= timeoutsApart {
				q.repeated = now
			} else {
				fired = true
			}
			q.timedOut = now
		}
	}
	return fired
}

// clearBusyQueues clears a queue that only looks stuck. On a busy link every
// sample can find as much in flight as the last, but then far more has been
// handed to the driver than is piling up in it.
func (t *transmit) clearBusyQueues(s nic.Sample) {
	latest := t.latest
	t.latest = nil
	if latest == nil {
		return
	}
	if t.base == nil || len(t.base.handed) != len(latest.handed) || len(t.base.queues) != len(s.Queues) {
		t.base = latest
		return
	}
	perQueue := len(latest.handed) == len(s.Queues)
	var handed, piled int64
	for i := range latest.handed {
		handed += int64(latest.handed[i] - t.base.handed[i])
	}
	for i := range s.Queues {
		grew := max(0, int64(s.Queues[i].Inflight-t.base.queues[i].Inflight))
		piled += grew
		if perQueue && int64(latest.handed[i]-t.base.handed[i]) > 2*grew {
			t.queues[i].since, t.queues[i].filling, t.queues[i].rises = 0, 0, 0
		}
	}
	slack := int64(busyBytes)
	if s.Accounted {
		slack = 0
	}
	if busy := handed > 2*piled+slack; busy || !perQueue && !t.flow.idle {
		t.probeSince = 0
		for i := range t.queues {
			if !perQueue && !slices.Contains(latest.unfed, i) { // It may be the one that works.
				t.queues[i].since = 0
			}
		}
	}
}

func (t *transmit) suspect(in *input, out *output) {
	firm := in.stallLimit(in.cfg.TxStall)
	// A storm may hold any one queue for good, but no test frame in another.
	storm := in.within(in.pauses.stormAt, in.cfg.Indirect)
	for i, q := range t.queues {
		if q.since != 0 && storm {
			q.since, q.filling, q.rises = max(q.since, t.flow.moved), 0, 0
			t.queues[i] = q
		}
		if q.since != 0 {
			d := suspicion{since: max(q.since, t.flow.moved), limit: firm, confirmFrom: max(q.seen, q.since), finding: queueStall(i, in.Queues[i])}
			// Other queues work, and drivers mend a lost interrupt themselves.
			if q.since+2*firm < d.since+firm {
				d.since, d.limit = q.since, 2*firm
			}
			d.timed = in.Queues[i].Stalled != 0 && firm == in.cfg.TxStall
			d.justifiesMove = d.timed && t.flow.idle
			if d.timed && t.disabledAt != 0 { // It waits for a second reading of the registers.
				d.confirmFrom, d.justifiesMove, d.read = t.disabledAt+1, true, true
				d.finding = func() Finding { return txStall.finding("transmit stall: the device's transmitter is disabled") }
				d.shorten(in, t.disabledAt)
			}
			out.suspicions = append(out.suspicions, d)
		}
		if q.rises >= fillingRises {
			out.suspicions = append(out.suspicions, suspicion{since: q.filling, limit: 2 * max(firm, in.cfg.Indirect), finding: queueStall(i, in.Queues[i])})
		}
		if q.repeated != 0 && in.now-q.repeated <= timeoutsApart && !in.pausedWithin(timeoutsApart) && !in.within(in.pauses.stormAt, timeoutsApart) {
			out.suspect(q.repeated, firm, txStall, fmt.Sprintf("transmit stall: queue %d keeps timing out, and its driver has not cured it", i))
		}
	}
	if t.probeSince != 0 {
		out.suspect(t.probeSince, firm, txStall, "transmit stall: test frames do not complete")
	}
	// One frame that the driver threw away is no stall.
	if t.unsentSince != 0 && t.unsentRises > 1 && !in.Accounted && in.TxPackets > 0 {
		limit := in.cfg.Indirect
		if !t.live {
			limit *= 3
		}
		out.suspect(t.unsentSince, limit, txStall, "transmit stall: the driver takes frames, but its count of sent ones stands still")
	}
}

func queueStall(i int, q nic.Queue) func() Finding {
	return func() Finding {
		return txStall.finding(fmt.Sprintf("transmit stall: queue %d has %d bytes in flight and nothing completes", i, q.Inflight))
	}
}

// probe gives an idle device work, so that a stall shows, and gives a doubted
// one the chance to clear itself.
func (t *transmit) probe(in *input, doubts []suspicion) nic.Probe {
	var doubtSince moment
	if t.flow.idle {
		for _, d := range doubts {
			doubtSince = d.since
		}
		if t.flow.steady() && t.probed <= t.flow.moved {
			doubtSince = t.flow.moved
		}
	}
	if doubtSince == 0 && !in.Accounted && in.halted() != 0 { // Its answers may have stopped for want of questions.
		doubtSince = in.now - in.halted()
	}
	needed := t.flow.idle || !in.Accounted || in.rested && in.TxPackets-in.prev.TxPackets <= fewFrames
	t.probeFresh = needed && in.probeDue(t.probed, doubtSince, 0)
	if !t.probeFresh {
		return 0
	}
	t.probed = in.now
	return nic.ProbeTransmit
}
