package watchdog

import (
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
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
}

type queue struct {
	since    moment // bytes in flight have not fallen since
	timedOut moment
	repeated moment // when it timed out a second time
}

// A handover pairs the bytes handed to the driver with those in flight earlier.
type handover struct {
	handed []uint64
	queues []nic.Queue
}

func (t *transmit) forget() {
	for i := range t.queues {
		t.queues[i].since, t.queues[i].repeated = 0, 0
	}
	t.flow.streak, t.probeSince, t.unsentSince, t.handedAt = 0, 0, 0, 0
	t.base, t.latest = nil, nil
}

func (t *transmit) asking(s nic.Sample) { t.before = s.Queues }

func (t *transmit) answer(now moment, a nic.Answer) {
	t.latest = &handover{a.Handed, t.before}
	var total uint64
	for _, n := range a.Handed {
		total += n
	}
	if t.handedAt != 0 && total > t.handed && t.flow.moved < t.handedAt {
		if t.unsentRises++; t.unsentSince == 0 {
			t.unsentSince, t.unsentRises = now, 1
		}
	}
	t.handed, t.handedAt = total, now
}

func (t *transmit) observe(w *Watchdog, prev, s nic.Sample, v *Verdict) []suspicion {
	if len(t.queues) != len(s.Queues) || len(prev.Queues) != len(s.Queues) {
		t.forget()
		t.queues, prev = make([]queue, len(s.Queues)), s
	}
	moved := s.TxPackets != prev.TxPackets
	t.flow.observe(w.now, moved)
	t.live = t.live || t.flow.steady()
	if moved {
		t.unsentSince = 0
	}
	t.followQueues(w, prev, s)
	switch {
	case moved || probesComplete(prev.ProbeBacklog, s.ProbeBacklog, t.probeFresh):
		t.probeSince = 0
	case t.probeSince == 0 && t.probeFresh:
		t.probeSince = t.probed
	}
	t.weighHandover(s)

	doubts := t.doubts(w, s)
	if len(doubts) == 0 {
		t.base = nil
	}
	t.probe(w, doubts, v)
	return doubts
}

// probesComplete allows for drivers that reclaim a frame only when they are
// given the next: their backlog never empties, but does not grow either.
func probesComplete(before, after uint64, sent bool) bool {
	return after == 0 || after < before || sent && after == before
}

func (t *transmit) followQueues(w *Watchdog, prev, s nic.Sample) {
	for i, now := range s.Queues {
		q, was := &t.queues[i], prev.Queues[i]
		if now.Inflight == 0 || now.Inflight < was.Inflight {
			q.since = 0
		} else if q.since == 0 {
			q.since = w.now
		}
		if now.Timeouts > was.Timeouts {
			if q.timedOut != 0 && w.now-q.timedOut <= timeoutsApart {
				q.repeated = w.now
			} else {
				w.calmUntil = w.now + min(driverTurn, w.cfg.Grace)
			}
			q.timedOut = w.now
		}
	}
}

// weighHandover clears a queue that only looks stuck. On a busy link every
// sample can find as much in flight as the last, but then far more has been
// handed to the driver than is piling up in it.
func (t *transmit) weighHandover(s nic.Sample) {
	latest := t.latest
	if t.latest = nil; latest == nil {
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
			t.queues[i].since = 0
		}
	}
	slack := int64(busyBytes)
	if s.Accounted {
		slack = 0
	}
	if busy := handed > 2*piled+slack; busy || !perQueue && !t.flow.idle {
		t.probeSince = 0
		if !perQueue { // Nothing tells a stuck queue from the working ones.
			for i := range t.queues {
				t.queues[i].since = 0
			}
		}
	}
}

func stall(detail string) func() Finding {
	return func() Finding {
		return Finding{Class: ereports.DeviceStall, Detail: "transmit stall: " + detail, Remedy: nic.RungLink}
	}
}

func (t *transmit) doubts(w *Watchdog, s nic.Sample) []suspicion {
	var doubts []suspicion
	firm := w.stallLimit(w.cfg.TxStall)
	for i, q := range t.queues {
		if q.since != 0 {
			d := suspicion{since: max(q.since, t.flow.moved), limit: firm, finding: queueStall(i, s.Queues[i])}
			// Other queues work, and drivers mend a lost interrupt themselves.
			if q.since+2*firm < d.since+firm {
				d.since, d.limit = q.since, 2*firm
			}
			doubts = append(doubts, d)
		}
		if q.repeated != 0 && w.now-q.repeated <= timeoutsApart && w.now-w.pausedAt > timeoutsApart {
			doubts = append(doubts, suspicion{since: q.repeated, limit: firm,
				finding: stall(fmt.Sprintf("queue %d keeps timing out, and its driver has not cured it", i))})
		}
	}
	if t.probeSince != 0 {
		doubts = append(doubts, suspicion{since: t.probeSince, limit: firm, finding: stall("test frames do not complete")})
	}
	if t.unsentSince != 0 && !s.Accounted && s.TxPackets > 0 {
		limit := w.cfg.Indirect
		if !t.live {
			limit *= 3
		}
		// One frame that the driver threw away is no stall.
		if t.unsentRises > 1 {
			doubts = append(doubts, suspicion{since: t.unsentSince, limit: limit,
				finding: stall("the driver takes frames, but its count of sent ones stands still")})
		}
	}
	return doubts
}

func queueStall(i int, q nic.Queue) func() Finding {
	return func() Finding {
		return stall(fmt.Sprintf("queue %d has %d bytes in flight and nothing completes", i, q.Inflight))()
	}
}

// probe gives an idle device work, so that a stall shows, and gives a doubted
// one the chance to clear itself.
func (t *transmit) probe(w *Watchdog, doubts []suspicion, v *Verdict) {
	var doubtSince moment
	if t.flow.idle {
		for _, d := range doubts {
			doubtSince = d.since
		}
		if t.flow.steady() && t.probed <= t.flow.moved {
			doubtSince = t.flow.moved
		}
	}
	needed := t.flow.idle || !w.last.Accounted
	if t.probeFresh = needed && w.probeDue(t.probed, doubtSince, 0); t.probeFresh {
		t.probed = w.now
		v.Probe |= nic.ProbeTransmit
	}
}
