package supervisor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/failpoint"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// replay is step 5: it puts the settings back and reads them back.
func (m *machine) replay(ctx context.Context, inc *incident) error {
	if inc.replayed && m.sample.Present && m.sample.Epoch == inc.epoch {
		return nil
	}
	failpoint.At("reset-done")
	inc.replayed, inc.agreed = false, false
	if err := m.dev.revive(ctx); err != nil {
		return err
	}
	m.resample(ctx)
	m.drop(ctx)
	inc.replayAt, inc.replayTook = time.Now(), 0
	g := goal{want: m.ours(m.want()), rounds: 2, link: inc.Carrier}
	if m.sample.Epoch == inc.epoch {
		// The driver has kept its settings, but may show others until there is a link.
		g.first = maps.Clone(g.want)
		maps.DeleteFunc(g.first, func(_ string, s nic.Setting) bool { return s.OnDevice })
	}
	o, err := m.reconcile(ctx, g)
	if err != nil {
		return err
	}
	m.log().Info("replayed", "settings", len(g.want), "missing", len(o.missing))
	inc.readBack, inc.agreed = o.snap, len(o.missing) == 0
	inc.replayed = m.resample(ctx)
	inc.epoch = m.sample.Epoch
	if o.noLink {
		return errNoLink
	}
	return nil
}

// check is step 6: it proves that the device works.
func (m *machine) check(ctx context.Context, inc *incident) error {
	failpoint.At("replayed")
	inc.transmits = false
	trial, replies := watchdog.NewTrial(m.policy.Watchdog, inc.Receive), m.sample.Replies
	for range poll(m.policy.LinkTimeout+2*m.policy.Watchdog.Indirect, pollEvery/2) {
		if !m.resample(ctx) {
			return errors.New("the device's counters cannot be read")
		}
		if !m.sample.Carrier && broken(m.sample) == nil {
			if !inc.Carrier {
				return m.awaitLink(ctx, false)
			} else if !m.sample.Up {
				break
			}
			m.tellSlowLink()
			continue
		}
		probe, done, err := trial.Observe(time.Now(), m.sample)
		inc.transmits, inc.receives, inc.prompt = trial.Transmits, trial.Receives, trial.Prompt
		if done && err == nil && inc.Receive && inc.receives && m.conditions[ereports.LinkSilent] != "" {
			inc.prompt = m.awaitAnswer(ctx, replies) && inc.prompt
		}
		if done {
			return m.conclude(ctx, inc, err)
		}
		if err := m.dev.probe(ctx, probe); err != nil {
			return m.conclude(ctx, inc, fmt.Errorf("sending a test frame: %w", err))
		}
	}
	return m.conclude(ctx, inc, errNoLink)
}

// awaitAnswer ends a silence if a neighbour answers. Other frames will not do:
// a switch sends its own before it forwards any.
func (m *machine) awaitAnswer(ctx context.Context, replies uint64) bool {
	var nextProbe time.Duration
	for passed := range poll(m.policy.Watchdog.RxStall, pollEvery) {
		m.resample(ctx)
		if m.sample.Replies != replies || !m.asks() {
			m.endSilence()
			return true
		}
		if passed >= nextProbe {
			nextProbe = passed + m.policy.Watchdog.Interval
			_ = m.dev.probe(ctx, nic.ProbeNeighbours) // Then no answer comes.
		}
	}
	m.setCondition(ereports.LinkSilent, "no neighbour has answered since the reset")
	return false
}

// conclude asks the device for the last word on a trial.
func (m *machine) conclude(ctx context.Context, inc *incident, failure error) error {
	if err := broken(m.sample); err != nil {
		return err
	}
	if failure == nil && (!inc.Receive || inc.receives) {
		return m.awaitLink(ctx, false)
	}
	switch a, err := m.dev.query(ctx, true); {
	case err != nil:
		return fmt.Errorf("the device does not answer: %w", err)
	case !a.Carrier || a.Detached: // A driver can be slow to notice that the link has gone again.
		return whyNoLink(a)
	case failure != nil:
		return failure
	case a.Receiver.Disabled || a.Receiver.Starved:
		return fmt.Errorf("the receiver is still stopped (%s)", a.Receiver.Registers)
	}
	c := silentSinceReset
	if m.conditions[ereports.LinkSilent] != "" {
		c = ereports.LinkSilent
	}
	m.setCondition(c, "nothing has arrived since the reset")
	return nil
}
