package supervisor

import (
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

const (
	firstRetry  = 5 * time.Second
	longestWait = 10 * time.Minute
	// relapseWithin is how soon after a cure a fault must begin to show that
	// the cure was none.
	relapseWithin = 2 * time.Second
	// distrustFor is how long silence earns no reset, once the network has been
	// seen to cause it.
	distrustFor = 10 * time.Minute
	// luckyResets for silence within that time are a loop, even if each seemed to help.
	luckyResets = 3
	// A driver process that ends within shortLife of a cure, freeCrashes times
	// running, is in a loop. One that lives longer is worth starting at once.
	shortLife      = 500 * time.Millisecond
	freeCrashes    = 3
	firstCrashWait = time.Second
)

func backoff(first time.Duration, n int) time.Duration { return min(first<<min(n, 16), longestWait) }

// restraint remembers how earlier resets went, so that they never become a loop.
type restraint struct {
	curedAt  time.Time
	cure     nic.Rung
	relapses int // in a row, with no harsher rung left
	relapsed bool

	crashes int  // short lives in a row
	crashed bool // the incident in hand ends another

	distrusted time.Time   // when the network last seemed to cause a silence
	silences   []time.Time // the latest resets for silence
	holding    bool        // a reset for silence is being held back
}

// plan returns the incident for some findings, and how long it must wait.
func (r *restraint) plan(findings []watchdog.Finding, ladder []nic.Rung) (*incident, time.Duration) {
	inc := &incident{findings: findings}
	inc.Cause, inc.Rung, inc.Hearsay = findings[0].Detail, nic.RungLink, true
	var age time.Duration
	for _, f := range findings {
		if rank(f.Remedy) > rank(inc.Rung) {
			inc.Rung = f.Remedy
		}
		inc.Hearsay = inc.Hearsay && f.Hearsay
		inc.Receive = inc.Receive || f.Receive && len(findings) == 1
		age = max(age, f.Age)
	}
	if rungs := from(ladder, inc.Rung); len(rungs) > 0 {
		inc.Rung = rungs[0]
	}
	if r.relapsed, r.crashed, r.holding = false, false, inc.Hearsay; inc.Hearsay {
		return inc, time.Until(r.distrusted.Add(distrustFor))
	}
	if findings[0].Class == ereports.DriverExit { // No harsher reset would mend the driver.
		if r.crashed = time.Since(r.curedAt)-age < shortLife; !r.crashed || r.crashes < freeCrashes {
			return inc, 0
		}
		return inc, backoff(firstCrashWait, r.crashes-freeCrashes) - time.Since(r.curedAt)
	}
	if time.Since(r.curedAt)-age > relapseWithin || rank(r.cure) < rank(inc.Rung) {
		return inc, 0
	}
	if i := slices.IndexFunc(ladder, func(next nic.Rung) bool { return rank(next) > rank(r.cure) }); i >= 0 {
		inc.Rung = ladder[i]
		return inc, 0
	}
	inc.Rung, r.relapsed = r.cure, true
	return inc, backoff(firstRetry, r.relapses) - time.Since(r.curedAt)
}

// cured takes note of an incident's end.
func (r *restraint) cured(inc *incident) {
	if r.relapses++; !r.relapsed {
		r.relapses = 0
	}
	if r.crashes++; !r.crashed {
		r.crashes = 0
	}
	r.curedAt, r.cure, r.relapsed, r.crashed = time.Now(), inc.cure, false, false
	// With no fault of the device, there is nothing to relapse into.
	if len(inc.findings) == 0 || inc.findings[0].Class == ereports.DriverExit {
		r.cure = ""
	}
	if r.holding = false; inc.Hearsay {
		r.silences = append(r.silences[max(0, len(r.silences)-luckyResets+1):], time.Now())
		if !inc.prompt || len(r.silences) == luckyResets && time.Since(r.silences[0]) < distrustFor {
			r.distrusted = time.Now()
		}
	}
}

// passed takes note of a fault that ended without a reset.
func (r *restraint) passed() {
	if r.holding {
		r.distrusted, r.holding = time.Now(), false
	}
}
