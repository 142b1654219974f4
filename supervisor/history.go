package supervisor

import (
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// history is how earlier responses went, so that they never become a loop.
type history struct {
	curedAt  time.Time
	cure     nic.Rung // "" if there was no fault of the device to relapse into
	unheard  bool     // that cure was of a receive stall, and nothing has arrived since
	relapses int      // in a row, with no harsher rung left
	crashes  int      // short lives of a driver process, in a row

	silenceReset  bool      // the present silence has had its reset
	ineffectiveAt time.Time // when a reset for silence last brought nothing
	failedOverAt  time.Time

	needless   int // moves of its bond, on doubts that came to nothing
	needlessAt time.Time

	climb climb
}

// A climb is how far the incident in hand has come on the ladder.
type climb struct {
	failed  nic.Rung  // the last, in this pass
	passes  int       // that have failed
	retryAt time.Time // zero if an operator has asked for this pass, or it is the first
}

func (h *history) relapse(onset time.Time) bool {
	return h.cure != "" && (onset.Sub(h.curedAt) <= relapseWithin || h.unheard)
}

// needlessCounts is how long a needless move of the bond is held against the next.
const needlessCounts = 12 * time.Hour

func (h *history) movedNeedlessly(now time.Time) {
	if now.Sub(h.needlessAt) > 2*needlessCounts {
		h.needless = 0
	}
	h.needless, h.needlessAt = h.needless+1, now
}

// endPass notes that no rung is left.
func (c *climb) endPass(retryAt time.Time) {
	c.failed, c.passes, c.retryAt = "", c.passes+1, retryAt
}

// restart begins a pass that an operator has asked for.
func (c *climb) restart() { c.failed, c.retryAt = "", time.Time{} }

// cured notes the end of an incident whose device works.
func (h *history) cured(inc *incident, now time.Time) {
	streak := func(n int, t trigger) int {
		if inc.repeats && inc.trigger == t {
			return n + 1
		}
		return 0
	}
	h.relapses, h.crashes = streak(h.relapses, byFault), streak(h.crashes, byCrash)
	h.curedAt, h.cure, h.unheard = now, "", inc.Receive && !inc.receives
	if inc.trigger == byFault && inc.certainty != watchdog.Possible {
		h.cure = inc.cure
	}
	if inc.certainty != watchdog.Certain && !inc.prompt {
		h.ineffectiveAt = now
	}
}
