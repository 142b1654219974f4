package supervisor

import (
	"errors"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/internal/timeline"
	"github.com/nicwarden/nicwarden/nic"
)

// mostSteps bounds what one ereport tells of a recovery.
const mostSteps = 100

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

// tellSteps moves the steps so far into an ereport's evidence.
func (inc *incident) tellSteps(evidence map[string]string) map[string]string {
	if len(inc.steps) > 0 {
		evidence[timeline.Key], inc.steps = timeline.Format(inc.steps), nil
	}
	return evidence
}

// refused reports whether a reset declined, and so changed nothing.
func refused(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, nic.ErrUnsafe)
}
