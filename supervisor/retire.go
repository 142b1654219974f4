package supervisor

import (
	"context"
	"strings"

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

// followRetirement acts on that decision between two passes of the ladder. It
// reports whether the NIC has just been reinstated.
func (m *machine) followRetirement(ctx context.Context, inc *incident, end response) bool {
	if retire := m.retire.Load(); !retire || m.phase == retired {
		return !retire && m.phase == retired
	}
	ctx = context.WithoutCancel(ctx)
	// Being down is not among the settings to learn.
	inc.Whole, inc.replayed, inc.agreed = false, false, false
	m.journal(ctx, inc.Recovery)
	if _, err := m.reconcile(ctx, goal{want: nic.Settings{nic.KeyAdmin: {Value: "down"}}, rounds: 1}); err != nil {
		m.log().Warn("the retired NIC was not set down", "error", err)
	}
	m.loss = strings.TrimSuffix(m.loss, "; "+end.reason) // It promised another try.
	m.enter(retired)
	return false
}
