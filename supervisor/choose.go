package supervisor

import (
	"fmt"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/when"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

const (
	firstRetry  = 5 * time.Second
	longestWait = 10 * time.Minute
	// relapseWithin is how soon after a cure a fault must begin to show that
	// the cure was none.
	relapseWithin = 2 * time.Second
	// A driver process that ends within shortLife of a cure, freeCrashes times
	// running, is in a loop. One that lives longer is worth starting at once.
	shortLife      = 500 * time.Millisecond
	freeCrashes    = 3
	firstCrashWait = time.Second
)

// A trigger is what calls for a response.
type trigger int

const (
	byFault       trigger = iota // a fatal finding
	byCrash                      // one that is the end of a driver process
	byRequest                    // of an operator, or of another NIC's reset
	byMaintenance                // a window that has opened
	byAttempt                    // in an incident: one has ended, or the next may be due
	byFailover                   // one that has yet to prove itself
	byDoubt                      // a sign that is too fresh for a reset
	byDriver                     // a loss that its own recovery may end
)

// evidence is what is known of a NIC now.
type evidence struct {
	now       time.Time
	trigger   trigger
	certainty watchdog.Certainty
	remedy    nic.Rung  // the gentlest that could cure it
	linkUpAt  time.Time // when the link last returned
	onset     time.Time
	grace     time.Duration // for the driver's own recovery

	conditions []condition // that keep it degraded
	hostBusy   bool        // someone else holds the lock that a reset needs
	noLinkAt   time.Time   // when the last rung was found to have left all but the carrier; else zero
	linkFault  bool        // the carrier had gone with the fault itself
	setDown    bool        // by an operator, since the last replay
	retired    bool

	pausedUntil time.Time // by an operator; else zero
}

// An action is a kind of response.
type action int

const (
	report   action = iota // and no more
	wait                   // and choose again
	failOver               // make the bond use another member
	failBack               // make it use this one again
	reset                  // by the rung
	backOff                // stay in drop-mode, since no rung is left to try
)

// A response is what to do, and why, in words fit for an ereport and for status.
type response struct {
	action    action
	rung      nic.Rung
	spare     string    // the member to fail over to
	until     time.Time // of a wait or a back-off, where that is known
	reason    string
	certainty watchdog.Certainty // of the evidence, in the light of the history
	// repeats says that the fault is one more of a loop.
	repeats bool
}

// choose decides the response to anything that could lead to a reset. Nothing
// else does. It is pure, and TestChoose is its table.
func choose(e evidence, o offers, h history, p Policy) response {
	// A switch hardly sends only what the filter refuses for so long, and through
	// a new link. That is worth a new start of the driver, and no more.
	if e.certainty == watchdog.Likely && e.trigger == byFault && h.silenceReset && e.now.Sub(e.onset) >= p.SilencePatience &&
		rank(h.cure) < rank(nic.RungRebind) {
		e.certainty = watchdog.Certain
	}
	r := onTrigger(e, o, h, p)
	r.certainty = e.certainty
	return r
}

const handsOff = "it is paused, so nothing is done"

func onTrigger(e evidence, o offers, h history, p Policy) response {
	ladder, remedy := withRecover(o.ladder(p, e.certainty), e)
	e.remedy = remedy
	if e.remedy == nic.RungMend {
		ladder = forConfigSpace(ladder)
	}
	switch {
	case !e.pausedUntil.IsZero():
		return response{action: wait, until: e.pausedUntil, reason: handsOff}
	case e.trigger == byRequest, e.trigger == byMaintenance:
		return onRequest(e, ladder, o.bond)
	case e.trigger == byDriver: // A reset that races the driver's own can deadlock the host.
		return response{action: wait, reason: "its driver is recovering it, and is left alone for up to " + when.Brief(e.grace)}
	case e.trigger == byDoubt:
		return onDoubt(e, o.bond, h, p)
	case e.trigger == byFailover:
		return afterFailover(e, o.bond, h, p)
	case e.trigger == byAttempt, h.climb.failed != "":
		return nextRung(e, ladder, h.climb, p)
	case e.certainty != watchdog.Certain:
		return onSilence(e, ladder, o.bond, h, p)
	case p.Observe:
		return response{action: report, reason: fmt.Sprintf("only observing; would have reset by %s", mildest(ladder, e.remedy))}
	case e.trigger == byCrash:
		return onCrash(e, ladder, h)
	}
	return onFault(e, ladder, h)
}

func onFault(e evidence, ladder []nic.Rung, h history) response {
	first := mildest(ladder, e.remedy)
	if first == "" || !h.relapse(e.onset) || beyond(ladder, first, h.cure) {
		return resetBy(first, "the gentlest reset that could cure it")
	}
	if next := above(ladder, h.cure); next != "" {
		return resetBy(next, fmt.Sprintf("since the cure by %s did not last", h.cure))
	}
	return again(e, from(ladder, h.cure), h.curedAt.Add(backoff(firstRetry, h.relapses)))
}

// onCrash never climbs: no harsher reset would mend the driver.
func onCrash(e evidence, ladder []nic.Rung, h history) response {
	rung := from(ladder, e.remedy)
	switch {
	case e.onset.Sub(h.curedAt) >= shortLife:
		return resetBy(rung, "which starts a new driver")
	case h.crashes < freeCrashes:
		return again(e, rung, e.now)
	}
	return again(e, rung, h.curedAt.Add(backoff(firstCrashWait, h.crashes-freeCrashes)))
}

// again repeats a rung whose cure did not last, but not before a given time.
func again(e evidence, rung nic.Rung, notBefore time.Time) response {
	if left := notBefore.Sub(e.now); left > 0 {
		return response{action: wait, until: notBefore, reason: fmt.Sprintf("earlier resets did not help, so the next waits %v", left.Round(time.Second))}
	}
	r := resetBy(rung, "once more")
	r.repeats = true
	return r
}

// onSilence is for a NIC that may well be healthy. Its ladder has only harmless rungs.
func onSilence(e evidence, ladder []nic.Rung, b bond, h history, p Policy) response {
	const sound = "the device shows no fault, "
	due, reason := e.now, "which keeps the interface, once"
	if e.certainty == watchdog.Possible || h.relapse(e.onset) || e.onset.Sub(e.linkUpAt) < p.SilencePatience {
		due, reason = e.onset.Add(p.SilencePatience), "which keeps the interface, once, since that has lasted "+when.Brief(p.SilencePatience)
	}
	holdDown := h.ineffectiveAt.Add(longestWait)
	switch {
	case p.Observe:
		return response{action: report, reason: sound + "and is only observed"}
	case b.spare != "" && !e.hostBusy && e.onset.Sub(h.failedOverAt) >= p.SilencePatience:
		return moveTo(b.name, b.spare)
	case h.silenceReset:
		return response{action: report, reason: sound + "and has had its one reset"}
	case len(ladder) == 0:
		return response{action: report, reason: sound + "and has no reset that is harmless"}
	case e.now.Before(holdDown) && due.Before(holdDown):
		return response{action: wait, until: holdDown, reason: sound + "and a recent reset did not help against the same"}
	case e.now.Before(due):
		return response{action: wait, until: due, reason: sound + "so it is reset only if this lasts " + when.Brief(p.SilencePatience)}
	case b.resetting != "":
		return response{action: wait, reason: sound + "and another member of its bond is being reset first"}
	case e.hostBusy:
		return response{action: wait, reason: sound + "and the host is busy with its network"}
	}
	return resetBy(ladder[0], reason)
}

// onDoubt moves a bond, which costs little and can be undone. Each move that
// was needless doubles the wait for the next, so that it cannot flap.
func onDoubt(e evidence, b bond, h history, p Policy) response {
	due := h.needlessAt.Add(min(p.SilencePatience<<min(max(h.needless-1, 0), 16), needlessCounts))
	switch {
	case p.Observe || b.spare == "" || e.hostBusy:
		return response{action: report, reason: "no other member can take over now"}
	case e.certainty != watchdog.Certain && e.now.Sub(h.failedOverAt) < p.SilencePatience:
		return response{action: wait, reason: "it has lately been moved for the same"}
	case e.now.Before(due):
		return response{action: wait, until: due, reason: "the last such doubt came to nothing"}
	}
	return moveTo(b.name, b.spare)
}

// afterFailover undoes a move to a member that is not seen to do better. Else
// a short pause of the gateway could end on a path that is broken for good.
func afterFailover(e evidence, b bond, h history, p Policy) response {
	switch due := h.failedOverAt.Add(p.Watchdog.Probe + p.Watchdog.Indirect); {
	case b.answeredAt.After(h.failedOverAt):
		return response{action: report, reason: "the neighbours answer on another member"}
	case e.now.Before(due):
		return response{action: wait, until: due, reason: "another member has yet to ask the neighbours"}
	}
	return response{action: failBack, reason: "moving " + b.name + " back, since no neighbour answers on another either"}
}

// remedies are the resets that may end a condition. Silence has none.
var remedies = map[condition]nic.Rung{
	missingSettings:     nic.RungLink,
	ereports.LinkErrors: nic.RungLink, ereports.LinkFlapping: nic.RungLink, ereports.LinkSlow: nic.RungLink,
	ereports.DeviceHealth: nic.RungDriver,
	ereports.BusNarrowed:  nic.RungBus,
}

func onRequest(e evidence, ladder []nic.Rung, b bond) response {
	rung := e.remedy
	for _, c := range e.conditions {
		remedy := remedies[c]
		if c == ereports.DeviceHealth && slices.Contains(ladder, nic.RungRecover) {
			remedy = nic.RungRecover
		}
		rung = harsher(rung, remedy)
	}
	switch {
	case rung == "":
		return response{action: report, reason: "no reset would help"}
	case b.resetting != "": // This one may be all that works.
		return response{action: wait, reason: fmt.Sprintf("%s, also in %s, is being reset; try again when it is back", b.resetting, b.name)}
	}
	return resetBy(from(ladder, rung), "as asked")
}

const waitsForLink = "the device looks sound again, and only waits for its link"

// nextRung is for an incident whose recovery has begun.
func nextRung(e evidence, ladder []nic.Rung, c climb, p Policy) response {
	first := e.remedy
	if !c.retryAt.IsZero() && rank(first) > rank(nic.RungRebind) {
		first = nic.RungRebind // A deep reset may have left a device that a gentler one can finish.
	}
	rung := from(ladder, first)
	switch {
	case !e.noLinkAt.IsZero() && (!e.linkFault || above(ladder, c.failed) == ""): // Another rung would only restart the link's training.
		return response{action: report, reason: waitsForLink + "; 'nicwarden reset' tries more"}
	case e.now.Before(e.noLinkAt.Add(p.SilencePatience)): // Dead firmware can look just like that.
		return response{action: wait, until: e.noLinkAt.Add(p.SilencePatience), reason: waitsForLink + " for " + when.Brief(p.SilencePatience)}
	case e.retired:
		return response{action: report, reason: "it is retired"}
	case e.setDown:
		return response{action: report, reason: "it has been set down"}
	case e.now.Before(c.retryAt):
		return response{action: wait, until: c.retryAt, reason: "every reset failed the last time"}
	case e.certainty != watchdog.Certain && (c.failed != "" || c.passes > 0):
		rung = ""
	case c.failed != "" && !beyond(ladder, rung, c.failed):
		rung = above(ladder, c.failed)
	}
	if rung == "" {
		delay := backoff(firstRetry, c.passes)
		return response{action: backOff, until: e.now.Add(delay), reason: fmt.Sprintf("trying again in %v", delay)}
	}
	return resetBy(rung, "the gentlest reset that has not failed")
}

func moveTo(bond, spare string) response {
	return response{action: failOver, spare: spare, reason: fmt.Sprintf("moving %s to %s", bond, spare)}
}

func resetBy(rung nic.Rung, why string) response {
	if rung == "" {
		return response{action: backOff, reason: "no reset may be used"}
	}
	return response{action: reset, rung: rung, reason: fmt.Sprintf("resetting by %s, %s", rung, why)}
}

func backoff(first time.Duration, n int) time.Duration { return min(first<<min(n, 16), longestWait) }
