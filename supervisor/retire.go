package supervisor

import (
	"context"

	"github.com/nicwarden/nicwarden/nic"
)

// Retire stops the retries for a NIC that the whole ladder has failed to cure,
// and sets it down, so that traffic takes another path. With retire unset, the
// retries start again at once. It has no effect on any other NIC, and never blocks.
func (s *Supervisor) Retire(name string, retire bool) error {
	m, err := s.find(name)
	if err == nil {
		m.retire.Store(retire)
	}
	return err
}

// rest follows the decision to retire between two passes of the ladder. It
// reports whether the NIC has just been reinstated.
func (m *machine) rest(ctx context.Context, inc *incident) bool {
	retire := m.retire.Load()
	if retire == m.retired {
		return false
	}
	if m.retired = retire; retire {
		ctx = context.WithoutCancel(ctx)
		// Being down is not among the settings to learn.
		inc.Whole, inc.replayed, inc.readBack = false, false, nil
		m.journal(ctx, inc.Recovery)
		if _, err := m.reconcile(ctx, goal{want: nic.Settings{nic.KeyAdmin: {Value: "down"}}, rounds: 1}); err != nil {
			m.log().Warn("setting the retired NIC down", "error", err)
		}
	}
	m.show()
	return !retire
}
