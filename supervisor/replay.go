package supervisor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/internal/failpoint"
	"github.com/nicwarden/nicwarden/internal/lane"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

const (
	pollEvery = 20 * time.Millisecond
	// settleRounds and settlePause give udev, a network manager or a sibling
	// function time to get out of a replay's way.
	settleRounds = 4
	settlePause  = 250 * time.Millisecond
)

var errNoLink = errors.New("the link did not come back")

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
	if _, err := m.dev.query(ctx); err != nil {
		return fmt.Errorf("the device does not answer: %w", err)
	}
	// Writing to a device that cannot answer can hang the host.
	if m.resample(ctx) && m.sample.Bus.Faults&^nic.BusNoInterrupt != 0 {
		return watchdog.BusError(m.sample.Bus.Faults)
	}
	m.drop(ctx)
	want := m.want()
	// Some settings can be made, or seen, only once there is a link.
	for round := range 2 {
		now := want
		if round == 0 && m.sample.Epoch == inc.epoch {
			// The driver has kept its settings, but may show others until there is a link.
			now = maps.Clone(want)
			maps.DeleteFunc(now, func(_ string, s nic.Setting) bool { return s.OnDevice })
		}
		if err := m.apply(ctx, now); err != nil {
			return err
		}
		failpoint.At("applied")
		linkErr := m.awaitLink(ctx, inc.Carrier)
		snap, err := m.dev.read(ctx)
		if err != nil {
			return fmt.Errorf("reading the settings back: %w", err)
		}
		missing := replayable(want, snap.Settings)
		m.log().Info("replayed", "settings", len(want), "missing", len(missing))
		if len(missing) == 0 {
			inc.readBack = &snap
		}
		if len(missing) == 0 || round > 0 || linkErr != nil {
			inc.replayed, inc.epoch = m.resample(ctx), m.sample.Epoch
			if inc.Hearsay && errors.Is(linkErr, errNoLink) {
				return nil // More likely the switch's doing; check says so.
			}
			return linkErr
		}
	}
	return nil
}

// apply fails only if the device is stuck. For anything else, the read-back is the judge.
func (m *machine) apply(ctx context.Context, want nic.Settings) error {
	err := m.dev.apply(ctx, want)
	if errors.Is(err, lane.ErrTimeout) || errors.Is(err, lane.ErrStuck) {
		return fmt.Errorf("replaying the settings: %w", err)
	}
	if err != nil {
		m.log().Info("some settings were refused", "error", err)
	}
	return nil
}

func replayable(want, have nic.Settings) []string {
	return slices.DeleteFunc(want.Missing(have), func(key string) bool { return want[key].Unreplayable })
}

func (m *machine) awaitLink(ctx context.Context, expected bool) error {
	for range max(1, m.policy.LinkTimeout/pollEvery) {
		a, err := m.dev.query(ctx)
		m.resample(ctx)
		if err != nil {
			return fmt.Errorf("the device does not answer: %w", err)
		}
		if !a.Detached && (a.Carrier || !expected) {
			return nil
		}
		if m.sample.Bus.Faults != 0 {
			return nil // No link will come; check says why.
		}
		time.Sleep(pollEvery)
	}
	return fmt.Errorf("%w within %v", errNoLink, m.policy.LinkTimeout)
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
	last := nic.Snapshot{Properties: m.properties}
	for round := range settleRounds {
		if round > 0 {
			time.Sleep(settlePause)
		}
		if m.apply(ctx, want) != nil {
			break
		}
		link = m.awaitLink(ctx, link) == nil && link // Wait in vain only once.
		snap, err := m.dev.read(ctx)
		if err != nil {
			continue
		}
		if last = snap; len(replayable(want, snap.Settings)) == 0 {
			break
		}
	}
	m.adopt(want, last)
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
