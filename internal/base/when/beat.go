package when

import "time"

// UntilBeat returns the time to the clock's next multiple of every that is not
// about to come. Work that is timed so shares its wake-ups, which cost more than it does.
func UntilBeat(every time.Duration) time.Duration {
	now := time.Now()
	return now.Add(every / 4).Truncate(every).Add(every).Sub(now)
}
