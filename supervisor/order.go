package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// An order is an operator's request for a reset.
type order struct {
	rung nic.Rung
	why  string
	done chan<- error
}

// Reset runs the whole sequence, from the given rung or else from link, and
// waits until service is back, the ladder has failed, or the link has taken
// longer than the Policy's LinkTimeout. For a NIC that is waiting to try again,
// it ends the wait.
func (s *Supervisor) Reset(ctx context.Context, name string, rung nic.Rung) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	o := m.offers()
	if _, err := o.best(rung, m.policy); err != nil && rung != "" {
		return fmt.Errorf("cannot reset by %q (%w); use one of %v; %w", rung, err, o.ladder(m.policy, watchdog.Certain), ErrInvalid)
	}
	return m.order(ctx, cmp.Or(rung, nic.RungLink), "reset on request")
}

// Maintain resets a NIC if it is degraded, by the rung that its trouble calls
// for, and reports whether it tried.
func (s *Supervisor) Maintain(ctx context.Context, name string) (bool, error) {
	m, err := s.find(name)
	if err != nil {
		return false, err
	}
	v, _ := m.board.read()
	if allowed := v.refusal(toReset) == nil; !allowed || v.service() != Degraded || !v.sample.Up {
		return false, nil
	}
	e := evidence{now: time.Now(), trigger: byMaintenance, conditions: slices.Collect(maps.Keys(v.conditions))}
	switch r := choose(e, m.offers(), history{}, m.policy); r.action {
	case reset:
		return true, m.order(ctx, r.rung, "reset in a maintenance window, because "+v.reason())
	case report:
		return false, nil
	default:
		return true, errors.New(r.reason)
	}
}

func (m *machine) order(ctx context.Context, rung nic.Rung, why string) error {
	done := make(chan error, 1)
	if err := submit(ctx, m, m.orders, order{rung, why, done}, toReset); err != nil {
		return err
	}
	return await(ctx, done)
}

// obey resets a NIC that is not in drop-mode.
func (m *machine) obey(ctx context.Context, o order) {
	v := m.view()
	if err := v.refusal(toReset); err != nil {
		o.done <- err
		return
	}
	r, started := m.decide(evidence{now: time.Now(), trigger: byRequest, remedy: o.rung}, func(inc *incident) {
		inc.take(o)
		inc.Cause, inc.Carrier = o.why, inc.Carrier || m.sample.Carrier
	})
	if !started {
		o.done <- errors.New(r.reason)
		return
	}
	if v.refusal(toRead) == nil {
		if err := m.refresh(ctx); err != nil {
			m.log().Warn("using the settings as last learned", "error", err)
		}
	}
	m.history.climb.restart()
	m.incident.begin(time.Now())
	m.recover(ctx)
}
