package supervisor

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/timeline"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

// mostSteps bounds what one ereport tells of a recovery.
const mostSteps = 100

// An incident is one loss of service, from its first report to its end.
type incident struct {
	state.Recovery
	trigger     trigger
	certainty   watchdog.Certainty
	findings    []watchdog.Finding // not yet posted
	reason      string             // for the response
	repeats     bool               // as that response said
	resumed     bool               // an earlier process began it, or the driver has made the reset
	invite      *invitation        // to a reset of a device that this one shares
	order       *order             // of an operator who awaits the outcome
	driverAt    time.Time          // when its driver was last seen at work on it; zero once that has ended
	driverTold  bool               // an error that the driver or the bus counted is what set it to work
	unhealthyAt time.Time          // when the NIC last looked so, outside drop-mode
	needsQuery  bool               // only a query may show that it has passed, and a pause allows none

	suspension suspension // while it is suspended

	steps     []timeline.Step // not yet told
	discarded uint64          // by drop-mode before it
	tried     []string        // the resets
	cure      nic.Rung        // the last reset
	failures  []string        // of this pass

	// How the last attempt went.
	resetFailed bool
	replayAt    time.Time     // zero once a long wait has been told
	replayTook  time.Duration // without the waits for the link and the managers
	epoch       uint64        // of the interface that last had the settings
	replayed    bool          // no reset has followed that replay
	unread      bool          // that replay has yet to be read back
	admittedAt  time.Time     // since when frames have passed, if that came before the reading
	readBack    nic.Snapshot
	agreed      bool      // nothing was missing from that
	noLinkAt    time.Time // since when only the carrier has been missing; else zero
	replacedAt  time.Time // when a new driver process took over with every setting; else zero
	receives    bool
	transmits   bool
	prompt      bool // frames arrived as soon as the link was back
	settling    bool // it has passed, and the report waits for the host's settings
}

func resumedIncident(r state.Recovery) *incident {
	inc := &incident{Recovery: r, trigger: byAttempt, resumed: true}
	if r.Hearsay {
		inc.certainty = watchdog.Possible
	}
	return inc
}

func (inc *incident) ena() ereports.ENA { return ereports.ENA(inc.ENA) }

// rebuilt reports whether the driver's own recovery has made a new interface, which has yet to be set up.
func (inc *incident) rebuilt() bool { return inc.trigger == byDriver && inc.resumed }

func (inc *incident) noLink() bool { return !inc.noLinkAt.IsZero() }

func (inc *incident) setCertainty(c watchdog.Certainty) {
	inc.certainty, inc.Hearsay = c, c != watchdog.Certain
}

// begin dates the loss, unless it has begun already.
func (inc *incident) begin(at time.Time) {
	if inc.Began.IsZero() {
		inc.Began = at
	}
}

func (inc *incident) blame(findings []watchdog.Finding) {
	inc.findings, inc.Cause = findings, findings[0].Detail
	inc.Receive = inc.Receive || findings[0].Receive && len(findings) == 1
	inc.begin(time.Now().Add(-findings[0].Age))
}

// take makes an operator's request the next thing to do.
func (inc *incident) take(o order) {
	inc.order, inc.Rung = &o, o.rung
	inc.setCertainty(watchdog.Certain)
}

// reply tells the operator, if one is waiting, how the reset went.
func (inc *incident) reply(err error) {
	if inc.order != nil {
		inc.order.done <- err
		inc.order = nil
	}
}

// note records that a reset has hit the device.
func (inc *incident) note(reset string) {
	const most = 12
	inc.tried = append(inc.tried[max(0, len(inc.tried)-most+1):], reset)
	inc.replayed, inc.agreed = false, false
}

// lossEvidence goes with service.lost.
func (m *machine) lossEvidence(inc *incident) map[string]string {
	evidence := map[string]string{ereports.OutageMS: milliseconds(time.Since(inc.Began))}
	if inc.Hearsay {
		evidence[ereports.Hearsay] = "true"
	}
	if bond := m.dev.raw.Info().Team; bond != "" {
		evidence["bond"] = bond
		if m.move != nil {
			evidence["bond_moved_to"], evidence["bond_moved_after_ms"] = m.move.to, milliseconds(m.move.after)
		}
		if working := m.workingMembers(bond); working != nil {
			evidence["bond_working"] = strings.Join(working, ", ")
		}
	}
	return evidence
}

// outageEvidence tells of the loss up to a given time, and takes the steps so far.
func (inc *incident) outageEvidence(until time.Time) map[string]string {
	evidence := map[string]string{}
	if !inc.Began.IsZero() { // Else an earlier process saw it begin.
		evidence[ereports.OutageMS], evidence[ereports.BeganAt] = milliseconds(until.Sub(inc.Began)), inc.Began.Format(time.RFC3339Nano)
	}
	if len(inc.steps) > 0 {
		evidence[timeline.Key], inc.steps = timeline.Format(inc.steps), nil
	}
	return evidence
}

// step times f for the incident's trace.
func (inc *incident) step(name string, f func() error) error {
	at, began := len(inc.steps), time.Now()
	err := f()
	s := timeline.Step{Name: name, Start: began.Sub(inc.Began), Length: time.Since(began), Result: timeline.OK}
	if err != nil {
		s.Result, s.Why = timeline.Failed, err.Error()
	}
	if refused(err) {
		s.Result = timeline.Refused
	} else if errors.Is(err, errNoLink) { // The rung has done its part.
		s.Result = timeline.OK
	}
	inc.steps = slices.Insert(inc.steps, at, s) // Before its parts.
	inc.steps = inc.steps[:min(len(inc.steps), mostSteps)]
	return err
}

func (inc *incident) do(name string, f func()) {
	_ = inc.step(name, func() error { f(); return nil })
}

// try runs the steps of an attempt in turn, until one fails.
func (inc *incident) try(a attempt, reset, replay, check func() error) error {
	name, before := "recheck", len(inc.steps)
	if a.rung != "" {
		name = timeline.RungPrefix + string(a.rung)
	}
	err := inc.step(name, func() (err error) {
		if a.rung != "" {
			err = inc.step(name+"/reset", reset)
		}
		inc.resetFailed = err != nil
		if err == nil {
			err = inc.step(name+"/replay", replay)
		}
		if err == nil {
			err = inc.step(name+"/check", check)
		}
		return err
	})
	if err != nil && a.rung == "" { // There is one every two seconds.
		inc.steps = inc.steps[:before]
	}
	return err
}

// refused reports whether a reset declined, and so changed nothing.
func refused(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, nic.ErrUnsafe)
}
