package supervisor

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nicwarden/nicwarden/nic"
)

// An order is an operator's request for a reset.
type order struct {
	rung nic.Rung
	why  string
	done chan<- error
}

// Reset runs the whole sequence, from the given rung or else the gentlest, and
// waits until service is back or the ladder has failed. For a NIC that is
// waiting to try again, it ends the wait.
func (s *Supervisor) Reset(ctx context.Context, name string, rung nic.Rung) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	if _, _, err := m.offer(rung); err != nil && rung != "" {
		return fmt.Errorf("cannot reset by %q (%w); use one of %v; %w", rung, err, m.ladder(), ErrInvalid)
	}
	return m.order(ctx, cmp.Or(rung, nic.RungLink), "reset on request")
}

func (m *machine) order(ctx context.Context, rung nic.Rung, why string) error {
	done := make(chan error, 1)
	if err := submit(ctx, m, m.orders, order{rung, why, done}, func(v view) error {
		if v.waiting {
			return nil
		}
		return m.refuse(v)
	}); err != nil {
		return err
	}
	return await(ctx, done)
}

// obey resets a NIC that is in service.
func (m *machine) obey(ctx context.Context, o order) {
	healthy := readable(m.view) == nil
	err := m.refuse(m.view)
	if err == nil {
		err = m.claimTeam()
	}
	if err != nil {
		o.done <- err
		return
	}
	if healthy {
		if err := m.refresh(ctx); err != nil {
			m.log().Warn("using the settings as last learned", "error", err)
		}
	}
	inc := &incident{order: &o}
	inc.Cause, inc.Rung, inc.Carrier = o.why, o.rung, m.sample.Carrier
	m.recover(ctx, inc)
}

// reply tells the operator, if one is waiting, how the reset went.
func (inc *incident) reply(err error) {
	if inc.order != nil {
		inc.order.done <- err
		inc.order = nil
	}
}
