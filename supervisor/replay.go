package supervisor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nicwarden/nicwarden/internal/failpoint"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// replay puts the settings back and reads them back.
func (m *machine) replay(ctx context.Context, inc *incident) error {
	if inc.replayed && m.sample.Present && m.sample.Epoch == inc.epoch {
		return nil
	}
	failpoint.At("reset-done")
	inc.readBack, inc.replayed = nil, false
	if err := m.dev.revive(ctx); err != nil {
		return err
	}
	m.resample(ctx)
	m.drop(ctx)
	g := goal{want: m.want(), rounds: 2, link: inc.Carrier}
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
	if len(o.missing) == 0 {
		inc.readBack = &o.snap
	}
	inc.replayed, inc.epoch = m.resample(ctx), m.sample.Epoch
	if o.noLink && !inc.Hearsay {
		return errNoLink
	}
	return nil
}

// check proves that the device works.
func (m *machine) check(ctx context.Context, inc *incident) error {
	failpoint.At("replayed")
	inc.transmits = false
	trial := watchdog.NewTrial(m.policy.Watchdog, inc.Receive)
	for range m.policy.LinkTimeout/pollEvery + 2*m.policy.Watchdog.Indirect/pollEvery {
		if !m.resample(ctx) {
			return errors.New("the device's counters cannot be read")
		}
		if s := m.sample; s.Present && !s.Carrier && s.Bus.Faults == 0 && s.Failure == nil {
			switch {
			case inc.Hearsay:
				m.setCondition(silent, "there has been no link since the reset")
				return m.awaitLink(ctx, false)
			case !inc.Carrier:
				return m.awaitLink(ctx, false)
			}
			time.Sleep(pollEvery)
			continue
		}
		probe, done, err := trial.Observe(time.Now(), m.sample)
		if inc.transmits = trial.Transmits; done {
			if inc.prompt = trial.Prompt; err == nil && inc.Receive && !trial.Receives {
				m.setCondition(silent, "nothing has arrived since the reset")
			}
			if err == nil {
				err = m.awaitLink(ctx, false)
			}
			return err
		}
		if err := m.dev.probe(ctx, probe); err != nil {
			return fmt.Errorf("sending a test frame: %w", err)
		}
		time.Sleep(pollEvery / 2)
	}
	return errNoLink
}

// settle applies want until it all reads back, or will not.
func (m *machine) settle(ctx context.Context, want nic.Settings, link bool) {
	o, err := m.reconcile(ctx, goal{want: want, rounds: settleRounds, link: link})
	if err != nil {
		m.log().Warn("the settings are not all in place", "error", err)
	}
	m.adopt(want, o.snap)
}

// adopt takes what was read back as learned, and owes the rest of want.
func (m *machine) adopt(want nic.Settings, snap nic.Snapshot) {
	owed := nic.Settings{}
	for key, setting := range m.record.Owed {
		if _, ok := want[key]; !ok {
			owed[key] = setting
		}
	}
	for _, key := range want.Missing(snap.Settings) {
		owed[key] = want[key]
	}
	if snap.Settings != nil {
		m.record.Learned = snap.Settings
		m.know(snap.Properties)
	}
	m.owe(owed)
	m.learner.discard()
	m.learner.replayed, m.learner.repayAfter = time.Now(), time.Second
}
