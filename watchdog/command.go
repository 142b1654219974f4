package watchdog

import (
	"fmt"

	"github.com/nicwarden/nicwarden/nic"
)

// carryingFactor lengthens the command limit for a device that still moves
// frames: it may be flashing its firmware, and a reset has more to lose.
const carryingFactor = 12

// A query is the harmless request, by which suspicions are confirmed.
type query struct {
	asked     moment // when the one in flight began
	lastAsked moment
	detail    bool
	idle      bool   // the NIC has been since then
	answered  moment // when the last one that returned began
	detailed  moment // the same, of those with detail, which alone can confirm
}

// command judges how the device answers queries.
type command struct {
	waiting  moment // since when the device, not the host, has held one up
	wokeAt   moment // the last sample after a rest
	failing  moment
	failure  error
	detached moment
}

func (c *command) forget(now moment) {
	c.failing, c.detached, c.waiting = 0, 0, now
}

func (c *command) answer(now moment, a nic.Answer, err error) {
	c.failure = err
	hold(&c.failing, err != nil, now)
	hold(&c.detached, err == nil && a.Detached, now)
}

func (c *command) observe(in *input, q query, out *output) {
	if in.HostBusy {
		c.waiting = in.now
	}
	if in.rested {
		c.wokeAt = in.now
	}
	d := suspicion{limit: in.cfg.Command}
	if in.carrying {
		d.limit *= carryingFactor
	}
	var detail string
	switch {
	case q.asked != 0 && !in.HostBusy && in.now-max(q.asked, c.waiting) > routine/2:
		d.since, detail = max(q.asked, c.waiting), "command timeout: the device does not answer a harmless request"
		// The host may have been stopped for all of a rest, so samples must see it held up too.
		if c.wokeAt > d.since {
			d.limit = max(d.limit, c.wokeAt-d.since+routine)
		}
		d.notice = d.limit
	case c.detached != 0 && q.answered >= c.detached:
		d.since, d.limit, detail = c.detached, in.cfg.Grace, "the driver has detached the device"
		d.notice = in.cfg.Indirect
	case c.failing != 0 && q.answered >= c.failing:
		d.since, detail = c.failing, fmt.Sprintf("the device keeps failing a harmless request: %v", c.failure)
		d.notice = d.limit
	default:
		return
	}
	// A verdict that rests on answers waits for one from its last stretch.
	d.proven = c.detached == 0 && c.failing == 0
	d.finding = func() Finding { return NoResponse(detail) }
	out.suspicions = append(out.suspicions, d)
}
