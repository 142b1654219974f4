package fma

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/when"
)

// A Limit is a SERD engine's threshold: it fires at more than N errors within T.
type Limit struct {
	N int
	T time.Duration
}

// An engine keeps N+1 events, and stores them after each.
const largestN = 1000

// MarshalText gives the form "6/2h".
func (l Limit) MarshalText() ([]byte, error) {
	return fmt.Appendf(nil, "%d/%s", l.N, when.Brief(l.T)), nil
}

// UnmarshalText takes the form "6/2h".
func (l *Limit) UnmarshalText(text []byte) error {
	count, period, _ := strings.Cut(string(text), "/")
	n, countErr := strconv.Atoi(strings.TrimSpace(count))
	t, periodErr := when.Length(period)
	if countErr != nil || periodErr != nil || n < 0 || n > largestN || t < time.Second {
		return fmt.Errorf("use N/TIME, such as 6/2h for more than six in two hours, with N from 0 to %d", largestN)
	}
	*l = Limit{n, t}
	return nil
}

// An engine holds the errors that still count, oldest first.
type engine []Event

// add reports whether the engine fires. With weighted set, a folded ereport
// counts as all its errors; else an incident counts once.
func (g *engine) add(e Event, l Limit, weighted bool) bool {
	// After the clock has been set back, the future expires as the past does.
	*g = slices.DeleteFunc(*g, func(old Event) bool { return e.Time.Sub(old.Time).Abs() > l.T })
	if !weighted && slices.ContainsFunc(*g, func(old Event) bool { return old.ENA == e.ENA }) {
		return false
	}
	*g = append(*g, e)
	total := uint64(len(*g))
	for _, old := range *g {
		if weighted && old.Count > 1 {
			total += old.Count - 1
		}
	}
	return total > uint64(l.N)
}
