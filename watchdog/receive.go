package watchdog

import (
	"fmt"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

const (
	// unansweredProbes is how many it takes to call the neighbours silent.
	unansweredProbes = 3
	// busyProbeFactor spaces out neighbour probes while frames arrive anyway.
	busyProbeFactor = 5
)

// receive tells a deaf NIC from a quiet network, by its drop counters and by
// neighbours that answered a moment ago.
type receive struct {
	flow flow

	answering  bool   // the neighbours answered when last it mattered
	probed     moment // the last neighbour probe
	unanswered int    // probes since the last reply
	since      moment // the first probe since anything arrived
	dropping   bool   // a drop counter rose since anything arrived

	missedSince, missedLast moment
}

func (r *receive) forget() {
	r.flow.streak, r.unanswered, r.since, r.dropping, r.missedSince = 0, 0, 0, false, 0
}

func (r *receive) observe(w *Watchdog, prev, s nic.Sample, v *Verdict) []suspicion {
	replied := s.Replies != prev.Replies
	r.flow.observe(w.now, s.RxPackets != prev.RxPackets)
	// A saturated link has no room for a question, so none was left unanswered.
	if s.Unasked != prev.Unasked {
		if r.unanswered = max(0, r.unanswered-1); r.unanswered == 0 {
			r.since = 0
		}
	}
	switch {
	case replied:
		r.answering, r.unanswered = true, 0
	case !r.flow.idle && r.unanswered >= unansweredProbes, s.Neighbours == 0:
		r.answering = false // They have gone, and the NIC hears well enough.
	}
	if replied || !r.flow.idle {
		r.since, r.dropping, r.missedSince = 0, false, 0
	} else {
		r.followDrops(w, prev, s)
	}
	if replied && r.flow.idle {
		r.flow.streak = 0
	}

	var doubts []suspicion
	if r.missedSince != 0 && r.missedLast > r.missedSince {
		doubts = append(doubts, suspicion{since: r.missedSince, limit: 2 * w.cfg.RxStall,
			finding: deaf(false, "nothing arrives, and the count of missed frames rises")})
	}
	if r.answering && r.since != 0 {
		doubts = append(doubts, r.silence(w, s))
	}
	r.probe(w, s, v)
	return doubts
}

func (r *receive) followDrops(w *Watchdog, prev, s nic.Sample) {
	missed := s.RxMissed > prev.RxMissed
	r.dropping = r.dropping || missed || s.RxDropped > prev.RxDropped
	switch {
	case missed:
		if r.missedLast = w.now; r.missedSince == 0 {
			r.missedSince = w.now
		}
	case w.now-r.missedLast > w.cfg.Indirect:
		r.missedSince = 0
	}
}

// silence is quick to judge when a steady flow stopped too: that is a second
// witness, where a slow ARP responder on a quiet link is only one.
func (r *receive) silence(w *Watchdog, s nic.Sample) suspicion {
	d := suspicion{since: r.since, limit: w.cfg.Indirect}
	if r.flow.steady() {
		d.since, d.limit = r.flow.moved, w.stallLimit(w.cfg.RxStall)
	}
	if r.unanswered < unansweredProbes {
		d.limit = max(d.limit, w.now-d.since+w.cfg.Interval)
	}
	d.finding = func() Finding {
		detail := fmt.Sprintf("nothing arrives, and no neighbour answers any more (%d asked)", s.Neighbours)
		if r.dropping {
			detail += ", while the count of dropped frames rises"
		}
		return deaf(!r.dropping, detail)()
	}
	return d
}

func deaf(hearsay bool, detail string) func() Finding {
	return func() Finding {
		return Finding{Class: ereports.DeviceStall, Detail: "receive stall: " + detail,
			Remedy: nic.RungLink, Receive: true, Hearsay: hearsay}
	}
}

func (r *receive) probe(w *Watchdog, s nic.Sample, v *Verdict) {
	var doubtSince moment
	switch {
	case s.Neighbours == 0:
		return
	case !r.answering:
	case !r.flow.idle:
		if w.now-r.probed < busyProbeFactor*w.cfg.Probe {
			return
		}
	case r.since != 0:
		doubtSince = r.since
	case r.flow.steady():
		doubtSince = r.flow.moved
	}
	if w.probeDue(r.probed, doubtSince, w.cfg.Interval*3/2) {
		v.Probe |= nic.ProbeNeighbours
		r.probed = w.now
		if r.unanswered++; r.since == 0 {
			r.since = w.now
		}
	}
}
