// Package timeline writes the steps of a recovery into an ereport, and reads
// them back. Stored there, a trace outlasts the outage and the process.
package timeline

import (
	"fmt"
	"strings"
	"time"
)

// Key is that of the steps in an ereport's evidence.
const Key = "steps"

// RungPrefix starts the name of a try at a rung.
const RungPrefix = "rung:"

// A Result is how a step ended.
type Result string

// The results. A refused rung changed nothing.
const (
	OK      Result = "ok"
	Failed  Result = "failed"
	Refused Result = "refused"
)

// A Step is part of a recovery. One named "a/b" is part of the last "a" before it.
type Step struct {
	Name   string        // has no spaces
	Start  time.Duration // since the outage began
	Length time.Duration
	Result Result
	Why    string // it did not succeed
}

// Format returns a line for each step.
func Format(steps []Step) string {
	var lines []string
	for _, s := range steps {
		line := fmt.Sprint(s.Start.Round(time.Microsecond), " ", s.Length.Round(time.Microsecond), " ", s.Name, " ", s.Result, " ", s.Why)
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	return strings.Join(lines, "\n")
}

// Parse is the inverse of Format. It leaves out any other line.
func Parse(text string) (steps []Step) {
	for line := range strings.SplitSeq(text, "\n") {
		f := append(strings.SplitN(line, " ", 5), "")
		if len(f) < 5 {
			continue
		}
		start, startErr := time.ParseDuration(f[0])
		if length, err := time.ParseDuration(f[1]); err == nil && startErr == nil {
			steps = append(steps, Step{Name: f[2], Start: start, Length: length, Result: Result(f[3]), Why: f[4]})
		}
	}
	return steps
}

// Rung returns the rung that a step tried, if it is a whole try.
func (s Step) Rung() (string, bool) {
	rung, ok := strings.CutPrefix(s.Name, RungPrefix)
	return rung, ok && !strings.Contains(rung, "/")
}
