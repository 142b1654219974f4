package watchdog

import (
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

const (
	// unansweredProbes is how many it takes to call the neighbours silent.
	unansweredProbes = 3
	// busyProbeFactor spaces out neighbour probes while frames arrive anyway.
	busyProbeFactor = 5
	// counterGap is the longest between two rises of one run. Back ends read counters seconds apart.
	counterGap = 6 * time.Second
	noisyFor   = 5 * time.Minute
	// fewFrames in a rest are the daemon's own, or a switch's, and no traffic.
	fewFrames = 6
)

// receive tells a deaf NIC from a quiet network. Only the device's counters and
// registers can show that it is deaf; neighbours show that somebody should be heard.
type receive struct {
	flow flow
	// stoppedAt is when a steady flow stopped, if the back end has timed that and nothing has arrived since.
	stoppedAt moment
	lookedAt  moment // at the registers, for that
	late      int    // rises of the counter since, of frames that the back end did not see
	// broadcastSent says that another port has sent it a frame since, and hears that this has arrived.
	broadcastSent, hears bool

	answering  bool   // the neighbours answered when last it mattered
	probed     moment // the last neighbour probe
	unanswered int    // probes since the last reply
	since      moment // the first probe since anything arrived
	oneWay     moment // since when frames have arrived, though they answer no more

	missed, dropped rise          // since anything arrived
	dropping        rise          // whether or not anything does
	noisy           time.Duration // of traffic, until it is forgotten that it rose steadily in traffic
	registers       nic.Receiver
	shownAt         moment // when they first showed a stopped receiver
}

// A rise follows a run of increases in a counter of lost frames.
type rise struct {
	first, last moment
	count       int
}

func (r *rise) observe(now moment, rose bool, longestGap time.Duration) {
	if now-r.last > longestGap {
		*r = rise{}
	}
	if rose {
		hold(&r.first, true, now)
		r.last = now
		r.count++
	}
}

// sustained rules out frames that were lost while others still arrived. A back
// end may read the counter late, and a driver may refresh it later still.
func (r *rise) sustained() bool { return r.count >= 3 }

func (r *receive) forget() {
	r.forgetQuestions()
	r.clear()
}

// forgetQuestions is for those that may never have left.
func (r *receive) forgetQuestions() { r.flow.streak, r.unanswered, r.since, r.stoppedAt = 0, 0, 0, 0 }

// restart keeps what is known of the neighbours: a reset does not explain their silence.
func (r *receive) restart() { *r = receive{answering: r.answering, noisy: r.noisy} }

// clear drops what an arriving frame disproves.
func (r *receive) clear() {
	r.since, r.missed, r.dropped, r.shownAt, r.stoppedAt = 0, rise{}, rise{}, 0, 0
}

// pending reports whether frames have been lost since any arrived, or more than the last question is unanswered.
func (r *receive) pending() bool {
	return r.missed.count+r.dropped.count > 0 || r.unanswered > 1 && (r.answering || r.oneWay != 0)
}

// arrived reports whether a sample shows new frames. After a stop the back end's
// word goes first, since the counter may yet rise for frames from before it.
func (r *receive) arrived(in *input) bool {
	const lateRises = 2 // one for the driver's refresh, and one for the back end's
	counted := in.RxPackets != in.prev.RxPackets
	switch {
	case r.stoppedAt == 0:
		return counted
	case in.Arrivals != in.prev.Arrivals && r.broadcastSent:
		r.broadcastSent, r.hears, r.late = false, true, 0
		return false
	case in.Arrivals != in.prev.Arrivals:
		return true
	case counted:
		r.late++
	}
	return r.late > lateRises
}

func (r *receive) answer(now moment, a nic.Answer) {
	r.registers = a.Receiver
	hold(&r.shownAt, a.Receiver.Disabled || a.Receiver.Starved, now)
}

func (r *receive) observe(in *input, out *output) {
	replied := in.Replies != in.prev.Replies
	r.flow.observe(in, r.arrived(in))
	r.followNeighbours(in, replied)
	r.followCounters(in, replied || !r.flow.idle)
	if replied && r.flow.idle {
		r.flow.streak = 0
	}
	r.followStop(in, out)

	if r.missed.sustained() {
		out.suspect(r.missed.first, 2*in.cfg.RxStall, rxStall, "receive stall: nothing arrives, and the count of missed frames rises")
	}
	if r.shownAt != 0 {
		out.suspicions = append(out.suspicions, r.stopped(in))
	} else if r.silent() {
		out.suspicions = append(out.suspicions, r.silence(in))
	}
	if r.oneWay != 0 && in.now-r.oneWay >= in.cfg.Indirect && r.unanswered >= 2*unansweredProbes {
		r.oneWay = 0
		out.errors = append(out.errors, Finding{Class: ereports.LinkSilent,
			Detail: fmt.Sprintf("frames have arrived, but no neighbour answers any more (%d asked); they have gone, or the path is one-way", in.Neighbours)})
	}
	out.probe |= r.probe(in)
}

// followStop takes the back end's word that a steady flow has stopped. Most
// flows just end, so the device is looked at only if no neighbour answers at once.
func (r *receive) followStop(in *input, out *output) {
	news := in.prev.RxStopped == 0 || in.prev.RxStopped > in.RxStopped || in.Arrivals != in.prev.Arrivals
	if in.RxStopped != 0 && in.RxStopped < in.cfg.RxStall && news && r.stoppedAt == 0 {
		r.stoppedAt, r.late, r.broadcastSent, r.hears = in.now-in.RxStopped, 0, false, false
		r.flow = flow{moved: r.stoppedAt, streak: steadyStreak, idle: true}
	}
	if r.stoppedAt == 0 || in.now-r.stoppedAt >= 3*in.cfg.quick()+in.cfg.Interval {
		return
	}
	if r.answering && in.Neighbours > 0 && in.cfg.Probe != 0 {
		out.hurried = true
	} else if in.now-r.lookedAt >= routine {
		r.lookedAt, out.look, out.hurried = in.now, true, true
	}
}

func (r *receive) silent() bool { return r.answering && r.since != 0 }

func (r *receive) followNeighbours(in *input, replied bool) {
	// A saturated link has no room for a question, so none was left unanswered.
	if in.Unasked != in.prev.Unasked {
		r.unanswered = max(0, r.unanswered-1)
		if r.unanswered == 0 {
			r.since = 0
		}
	}
	asked := r.unanswered >= unansweredProbes
	switch {
	case replied:
		r.answering, r.unanswered, r.oneWay = true, 0, 0
	case in.Standby && (!r.silent() || !asked || !r.flow.idle): // They should answer again when it is used again.
		r.unanswered, r.since, r.oneWay = 0, 0, 0
	case in.Neighbours == 0:
		// A silence goes on when its bond has put the NIC on standby for it.
		r.answering, r.oneWay = r.silent() && asked && r.flow.idle, 0
	case r.answering && asked && !r.flow.idle: // The NIC hears well enough.
		r.answering, r.oneWay = false, in.now
	}
}

func (r *receive) followCounters(in *input, arrived bool) {
	gap, dropped := max(counterGap, 2*in.cfg.Indirect), in.RxDropped > in.prev.RxDropped
	r.dropping.observe(in.now, dropped, gap)
	if arrived {
		r.noisy = max(0, r.noisy-max(in.cfg.Interval, in.gap/2))
		if r.dropping.sustained() {
			r.noisy = noisyFor
		}
		r.clear()
		return
	}
	r.missed.observe(in.now, in.RxMissed > in.prev.RxMissed, gap)
	r.dropped.observe(in.now, dropped, gap)
}

// onset is when a silence began: with the last of a steady flow, or else with the first question.
func (r *receive) onset() moment {
	if r.flow.steady() {
		return r.flow.moved
	}
	return r.since
}

// stopped waits for a second reading of the registers.
func (r *receive) stopped(in *input) suspicion {
	registers := r.registers
	d := suspicion{since: r.shownAt, limit: in.cfg.TxStall, confirmFrom: r.shownAt + 1, finding: func() Finding { return receiverFinding(registers) }}
	if r.silent() {
		d.since = min(d.since, r.onset())
	}
	if !registers.Disabled { // A busy host is slow to refill the ring, too.
		d.limit, d.confirmFrom = in.cfg.Indirect, max(d.confirmFrom, d.since+in.cfg.Indirect-in.cfg.Interval)
	} else {
		d.shorten(in, r.shownAt)
		d.justifiesMove, d.read = true, true
	}
	return d
}

func receiverFinding(r nic.Receiver) Finding {
	f := rxStall.finding("receive stall: nothing arrives, and the device's ring has no buffer left")
	if r.Disabled {
		f.Detail = "receive stall: the device's receiver is disabled"
	}
	f.Evidence = map[string]string{"receiver": r.Registers}
	return f
}

// silence is quick to ripen when a steady flow stopped too: that is a second
// witness, where a slow ARP responder on a quiet link is only one.
func (r *receive) silence(in *input) suspicion {
	d := suspicion{since: r.onset(), limit: in.cfg.Indirect}
	if r.flow.steady() {
		d.limit = in.stallLimit(in.cfg.RxStall)
	}
	if r.stoppedAt != 0 && d.limit == in.cfg.RxStall {
		d.timed, d.justifiesMove, d.confirmFrom = true, r.unanswered >= unansweredProbes && !r.hears, r.since
	}
	if r.unanswered < unansweredProbes {
		d.limit = max(d.limit, in.now-d.since+in.cfg.Interval)
	}
	const detail = "nothing arrives, and no neighbour answers any more"
	d.finding = func() Finding { return silence.finding(detail) }
	// Linux lets a driver count there what its address filter refuses, so it is no proof.
	if r.noisy == 0 && r.dropped.sustained() && r.dropped.last-r.dropped.first >= in.cfg.Indirect && r.unanswered >= unansweredProbes {
		d.since, d.limit = r.dropped.first, in.cfg.Indirect
		d.finding = func() Finding {
			return rxStallLikely.finding("receive stall: " + detail + ", while the count of dropped frames rises")
		}
	}
	return d
}

func (r *receive) probe(in *input) nic.Probe {
	var doubtSince moment
	switch {
	case in.Neighbours == 0:
		return 0
	case !r.answering:
		doubtSince = r.oneWay
	case !r.flow.idle:
		if r.unanswered == 0 && !in.passed(r.probed, busyProbeFactor*in.cfg.Probe) && (!in.rested || in.RxPackets-in.prev.RxPackets > fewFrames) {
			return 0
		}
	case r.since != 0:
		doubtSince = r.since
	case r.flow.steady():
		doubtSince = r.flow.moved
	}
	often := in.cfg.Interval * 3 / 2
	if r.stoppedAt != 0 && r.unanswered < unansweredProbes {
		often = hurry * 3 / 4
	}
	if !in.probeDue(r.probed, doubtSince, often) {
		return 0
	}
	r.probed = in.now
	r.unanswered++
	hold(&r.since, true, in.now)
	return nic.ProbeNeighbours
}
