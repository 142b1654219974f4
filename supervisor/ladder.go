package supervisor

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// recheckEvery is how often a lost NIC is tried between passes of the ladder.
const recheckEvery = 2 * time.Second

// An attempt is one try at step 4. One without a name resets nothing: it sees
// whether an earlier reset, or someone else, has cured the device.
type attempt struct {
	name  string
	rung  nic.Rung
	reset func(context.Context) error
}

var recheck = attempt{}

// next chooses what follows in the incident.
func (m *machine) next(inc *incident) response {
	s := m.sample
	e := evidence{now: time.Now(), trigger: byAttempt, certainty: inc.certainty, remedy: inc.Rung, noLinkAt: inc.noLinkAt, linkFault: inc.LinkFault, retired: m.phase == retired,
		setDown: inc.Whole && s.Present && s.Epoch == inc.epoch && !s.Up && m.record.Learned[nic.KeyAdmin].Value == "up"}
	return m.choose(e)
}

// attempts yields passes up the ladder, with a growing wait after each, until
// ctx ends or only the link is missing.
func (m *machine) attempts(ctx context.Context, inc *incident) iter.Seq[attempt] {
	return func(yield func(attempt) bool) {
		try := func(a attempt) bool { return yield(a) && !inc.noLink() }
		if inc.resumed && !try(recheck) {
			return
		}
		if inv := inc.invite; inv != nil {
			inc.invite = nil
			if !try(m.accept(inc, inv)) || !m.recheckAfterHost(ctx, inc, try) {
				return
			}
		}
		for {
			end, ok := m.pass(ctx, inc, try)
			if !ok || !m.backOff(ctx, inc, end, try) {
				return
			}
			inc.failures = nil
			m.enter(recovering)
			m.prepare(context.WithoutCancel(ctx), inc)
		}
	}
}

// pass tries the rungs that choose gives, and returns the response that is no rung.
func (m *machine) pass(ctx context.Context, inc *incident, try func(attempt) bool) (end response, goOn bool) {
	release, ok := m.awaitTurn(ctx, inc, try)
	if !ok {
		return end, false
	}
	defer release()
	for rechecked := false; ; {
		r, a := m.next(inc), recheck
		switch {
		case r.action == reset && ctx.Err() == nil:
			a = attempt{string(r.rung), r.rung, func(ctx context.Context) error { return m.reset(ctx, inc, r.rung) }}
			m.history.climb.failed = r.rung // unless it ends the incident
		case inc.replayed || rechecked: // However the pass ended, the device is as whole as it can be.
			if inc.agreed {
				m.adopt(ctx, m.want(), inc.readBack) // Else the next capture would forget what was left to its owner.
				inc.Whole = true
				m.journal(context.WithoutCancel(ctx), inc.Recovery)
			}
			return r, ctx.Err() == nil
		}
		if !try(a) {
			return end, false
		}
		rechecked = a.name == ""
	}
}

// reset is step 4, for this device and every other that the rung hits.
func (m *machine) reset(ctx context.Context, inc *incident, rung nic.Rung) error {
	form, err := m.offers().best(rung, m.policy)
	if err != nil {
		return err
	}
	done, err := m.invitePeers(form.Offer, inc)
	if err != nil {
		return err
	}
	defer done()
	if rung != inc.Rung {
		inc.Rung = rung
		m.record.Recovery = inc.Recovery
		m.save() // No need to wait: without it, a new process only starts lower.
	}
	m.log().Info("resetting", "rung", rung)
	err = m.dev.reset(ctx, form.Offer)
	if !refused(err) {
		inc.note(string(rung))
		inc.cure = rung
	}
	return err
}

// strand ends a pass, and says why service is still lost.
func (m *machine) strand(inc *incident, retry response) {
	m.history.climb.endPass(retry.until)
	if len(inc.failures) == 0 {
		inc.failures = []string{"none may be used"}
	}
	why := fmt.Sprintf("%s; no reset cured it (%s); %s", inc.Cause, strings.Join(inc.failures, "; "), retry.reason)
	evidence := inc.outageEvidence(time.Now())
	maps.Copy(evidence, m.lossEvidence(inc))
	m.postLost(inc.ena(), why, evidence)
	m.enter(stranded)
	inc.reply(errors.New(why))
}

// backOff waits for the next pass, and reports whether there is to be one.
func (m *machine) backOff(ctx context.Context, inc *incident, end response, try func(attempt) bool) bool {
	m.strand(inc, end)
	retry, tick := time.After(time.Until(end.until)), time.NewTicker(recheckEvery)
	defer tick.Stop()
	for {
		if inc.transmits && m.dev.dropping { // Whatever still works may as well.
			m.leaveDropMode(context.WithoutCancel(ctx))
		}
		m.publish()
		select {
		case <-ctx.Done():
			return false
		case o := <-m.orders:
			inc.take(o)
			m.history.climb.restart()
			return true
		case inv := <-m.invites:
			m.prepare(context.WithoutCancel(ctx), inc)
			if !try(m.accept(inc, inv)) {
				return false
			}
		case <-retry:
			if m.next(inc).action == reset {
				return true
			}
			retry = time.After(recheckEvery)
		case <-tick.C:
			m.dev.allow(recheckEvery)
			if m.followRetirement(ctx, inc, end) {
				m.history.climb.retryAt = time.Now()
				return true
			}
			if m.phase != retired && m.worthChecking(ctx, inc) && !try(recheck) {
				return false
			}
		}
	}
}

func (m *machine) worthChecking(ctx context.Context, inc *incident) bool {
	if !m.resample(ctx) || !m.sample.Present {
		return false
	}
	if m.sample.Epoch != inc.epoch && inc.Whole {
		inc.Whole = false // The new interface has none of the settings.
		m.journal(ctx, inc.Recovery)
	}
	return m.sample.Epoch != inc.epoch || m.sample.Carrier || !inc.Carrier
}
