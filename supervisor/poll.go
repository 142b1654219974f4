package supervisor

import (
	"iter"
	"time"
)

const (
	pollEvery = 20 * time.Millisecond
	// longestPoll is the most that one turn counts for. A longer one means that this process was stopped.
	longestPoll = time.Second
)

// poll yields the time that has passed, with a pause after each turn, until that reaches limit.
func poll(limit, pause time.Duration) iter.Seq[time.Duration] {
	return func(yield func(time.Duration) bool) {
		for passed := time.Duration(0); passed == 0 || passed < limit; {
			began := time.Now()
			if !yield(passed) {
				return
			}
			time.Sleep(pause)
			passed += min(time.Since(began), longestPoll)
		}
	}
}
