package watchdog

import (
	"fmt"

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

func (r *receive) observe(in *input, out *output) {
	replied := in.Replies != in.prev.Replies
	r.flow.observe(in.now, in.RxPackets != in.prev.RxPackets)
	// A saturated link has no room for a question, so none was left unanswered.
	if in.Unasked != in.prev.Unasked {
		if r.unanswered = max(0, r.unanswered-1); r.unanswered == 0 {
			r.since = 0
		}
	}
	switch {
	case replied:
		r.answering, r.unanswered = true, 0
	case !r.flow.idle && r.unanswered >= unansweredProbes, in.Neighbours == 0:
		r.answering = false // They have gone, and the NIC hears well enough.
	}
	if replied || !r.flow.idle {
		r.since, r.dropping, r.missedSince = 0, false, 0
	} else {
		r.followDrops(in)
	}
	if replied && r.flow.idle {
		r.flow.streak = 0
	}

	if r.missedSince != 0 && r.missedLast > r.missedSince {
		out.suspect(r.missedSince, 2*in.cfg.RxStall, rxStall, "receive stall: nothing arrives, and the count of missed frames rises")
	}
	if r.answering && r.since != 0 {
		out.suspicions = append(out.suspicions, r.silence(in))
	}
	r.probe(in, out)
}

func (r *receive) followDrops(in *input) {
	missed := in.RxMissed > in.prev.RxMissed
	r.dropping = r.dropping || missed || in.RxDropped > in.prev.RxDropped
	switch {
	case missed:
		if r.missedLast = in.now; r.missedSince == 0 {
			r.missedSince = in.now
		}
	case in.now-r.missedLast > in.cfg.Indirect:
		r.missedSince = 0
	}
}

// silence is quick to judge when a steady flow stopped too: that is a second
// witness, where a slow ARP responder on a quiet link is only one.
func (r *receive) silence(in *input) suspicion {
	d := suspicion{since: r.since, limit: in.cfg.Indirect}
	if r.flow.steady() {
		d.since, d.limit = r.flow.moved, in.stallLimit(in.cfg.RxStall)
	}
	if r.unanswered < unansweredProbes {
		d.limit = max(d.limit, in.now-d.since+in.cfg.Interval)
	}
	d.finding = func() Finding {
		detail := fmt.Sprintf("receive stall: nothing arrives, and no neighbour answers any more (%d asked)", in.Neighbours)
		if r.dropping {
			return rxStallLikely.finding(detail + ", while the count of dropped frames rises")
		}
		return silence.finding(detail)
	}
	return d
}

func (r *receive) probe(in *input, out *output) {
	var doubtSince moment
	switch {
	case in.Neighbours == 0:
		return
	case !r.answering:
	case !r.flow.idle:
		if in.now-r.probed < busyProbeFactor*in.cfg.Probe {
			return
		}
	case r.since != 0:
		doubtSince = r.since
	case r.flow.steady():
		doubtSince = r.flow.moved
	}
	if in.probeDue(r.probed, doubtSince, in.cfg.Interval*3/2) {
		out.probe |= nic.ProbeNeighbours
		r.probed = in.now
		if r.unanswered++; r.since == 0 {
			r.since = in.now
		}
	}
}
