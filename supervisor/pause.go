package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/base/when"
	"github.com/nicwarden/nicwarden/nic"
)

const (
	// longestPause keeps a slip of the finger from disarming a NIC for good.
	longestPause = 7 * 24 * time.Hour
	// pausePatience is how long Pause and Resume wait for the step in hand.
	pausePatience = 30 * time.Second
)

// Pause leaves a NIC alone for a time, of at most a week, which replaces that of
// an earlier pause. The NIC is still sampled, and its ereports carry
// ereports.WhilePaused. A reset that has begun is finished and replayed, and no
// other follows. Pause returns nil only once that is over and the pause is stored.
func (s *Supervisor) Pause(ctx context.Context, name string, length time.Duration) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	if length < time.Second || length > longestPause {
		return fmt.Errorf("a pause lasts from 1s to %s, not %s; %w", when.Brief(longestPause), when.Brief(length), ErrInvalid)
	}
	err = m.askPause(ctx, length)
	if errors.Is(err, deadline.ErrTimeout) {
		return fmt.Errorf("%s is paused and gets no further reset, but what nicwarden had begun on it has not ended after %s; repeat this command until it succeeds before you work on the NIC",
			name, when.Brief(pausePatience))
	}
	return err
}

// Resume ends a NIC's pause, if it has one.
func (s *Supervisor) Resume(ctx context.Context, name string) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	err = m.askPause(ctx, 0)
	if errors.Is(err, deadline.ErrTimeout) {
		return fmt.Errorf("the pause of %s ends as soon as a call to the device returns; see 'nicwarden status'", name)
	}
	return err
}

// askPause stores a new length of the pause, 0 for none, and waits for the machine to go by it.
func (m *machine) askPause(ctx context.Context, length time.Duration) error {
	m.asked.set(length)
	patience := time.After(pausePatience)
	for v, changed := m.board.read(); !v.pausedUntil.Equal(m.asked.end()); v, changed = m.board.read() {
		if v.phase == stopped {
			return errStopping
		}
		select {
		case <-changed:
		case <-patience:
			return deadline.ErrTimeout
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if length > 0 && m.asked.end().IsZero() {
		return errors.New("the pause has already ended; ask for a longer one")
	}
	return m.sync(ctx)
}

func (a *account) paused() bool { return !a.pausedUntil.IsZero() }

// pauseEnd is that of a pause that is asked for, or still in force by the given account.
func (m *machine) pauseEnd(a *account) time.Time {
	if until := m.asked.end(); !until.IsZero() {
		return until
	}
	return a.pausedUntil
}

func pausedText(until time.Time) string { return "paused until " + until.Local().Format(time.DateTime) }

// A pausedError refuses a request. To upkeep, the NIC is merely busy.
type pausedError struct {
	name  string
	until time.Time
}

func (e pausedError) Error() string {
	return fmt.Sprintf("%s is %s; 'nicwarden resume %[1]s' ends that", e.name, pausedText(e.until))
}

func (pausedError) Unwrap() error { return ErrBusy }

// followPause takes up a pause that is asked for, and reports whether the one in force is over.
func (m *machine) followPause() (over bool) {
	until, fresh := m.asked.end(), !m.paused()
	if until.IsZero() || until.Equal(m.pausedUntil) {
		return until.IsZero() && !fresh
	}
	m.setPause(until, ereports.Ereport{Class: ereports.Paused, Evidence: map[string]string{"until": until.Format(time.RFC3339)},
		Detail: pausedText(until) + " on request: it is watched, and nothing is done to it"})
	if fresh && (m.phase.inRecovery() || m.phase == awaitingLink) {
		m.suspend()
	} else if fresh {
		m.retell(handsOff)
	}
	m.save()
	m.publish()
	return false
}

// setPause voids the evidence so far: what is seen in a pause is not confirmed by the device, and must not count afterwards.
func (m *machine) setPause(until time.Time, e ereports.Ereport) {
	m.postFolded(true)
	m.pausedUntil = until
	m.forget()
	m.dog.Excuse()
	m.dog.SetProbe(m.probeEvery())
	if m.incident != nil {
		m.incident.unhealthyAt = time.Now()
	}
	m.post(e)
}

func (m *machine) probeEvery() time.Duration {
	if m.paused() {
		return 0
	}
	return m.policy.Watchdog.Probe
}

// retell posts again what is wrong, so that the time it takes to become a case stops or starts.
func (m *machine) retell(response string) {
	switch inc := m.incident; {
	case inc != nil && inc.Cause == "": // An earlier process saw it begin.
		m.postLost(inc.ena(), m.loss, nil)
	case inc != nil:
		m.postLost(inc.ena(), inc.Cause+"; "+response, m.lossEvidence(inc))
	case len(m.conditions) > 0:
		m.postService(ereports.Ereport{ENA: m.degradedENA, Detail: m.reason()})
	}
}

// endPause follows a sample that was taken after the pause's end, so that all the operator did is seen as theirs.
func (m *machine) endPause(ctx context.Context) {
	if !m.asked.end().IsZero() {
		return
	}
	m.setPause(time.Time{}, ereports.Ereport{Class: ereports.Resumed, Detail: "the pause has ended"})
	m.save()
	m.publish()
	pinsDue := m.pinsDue
	m.pinsDue = false
	if m.phase == suspended && m.incident.suspension.stoppedByOperator(m.sample) {
		m.leaveToOperator(ctx)
	}
	if m.phase == suspended {
		m.resumeRecovery(ctx)
		return
	}
	if m.sample.Up || m.sample.Withdrawn || m.incident == nil { // Else the loss is about to end.
		m.retell("that has outlasted the pause")
	}
	if pinsDue && m.sample.Present {
		m.configureNew(ctx)
	}
}

// answerFromSample stands in for a query, which on some devices is a firmware command.
func (m *machine) answerFromSample() {
	m.dog.Answer(nic.Answer{Up: m.sample.Up, Carrier: m.sample.Carrier, Speed: m.link.speed, Counters: m.counters}, nil)
}
