package watchdog

import (
	"fmt"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// carryingFactor lengthens the command limit for a device that still moves
// frames: it may be flashing its firmware, and a reset has more to lose.
const carryingFactor = 12

// command follows the harmless query.
type command struct {
	asked     moment // when the query in flight began
	lastAsked moment
	detail    bool
	waiting   moment // since when the device, not the host, has held it up
	answered  moment // when the last one that returned began

	failing  moment
	failure  error
	detached moment
}

func (c *command) forget(now moment) {
	c.failing, c.detached, c.waiting = 0, 0, now
}

// answer reports whether a is a fresh description of the device.
func (c *command) answer(now moment, a nic.Answer, err error) bool {
	if c.asked == 0 {
		return false
	}
	c.answered, c.asked, c.failure = c.asked, 0, err
	hold(&c.failing, err != nil, now)
	hold(&c.detached, err == nil && a.Detached, now)
	return err == nil
}

// hold keeps in *since the moment from which a condition has held.
func hold(since *moment, holds bool, now moment) {
	if !holds {
		*since = 0
	} else if *since == 0 {
		*since = now
	}
}

func (c *command) confirms(from moment) bool { return c.answered >= from }

func (c *command) overdue(w *Watchdog) bool { return c.asked != 0 && w.now-c.asked >= w.cfg.Command }

func (c *command) observe(w *Watchdog, s nic.Sample) []suspicion {
	if s.HostBusy {
		c.waiting = w.now
	}
	limit := w.cfg.Command
	if recent := w.now - w.cfg.Indirect; w.tx.flow.moved > recent && w.rx.flow.moved > recent {
		limit *= carryingFactor
	}
	d := suspicion{limit: limit, proven: true}
	var detail string
	switch {
	case c.asked != 0 && !s.HostBusy && w.now-max(c.asked, c.waiting) > routine/2:
		d.since, detail = max(c.asked, c.waiting), "command timeout: the device does not answer a harmless request"
	case c.detached != 0 && c.confirms(c.detached):
		d.since, d.limit, detail = c.detached, w.cfg.Grace, "the driver detached the device and has not brought it back"
	case c.failing != 0 && c.confirms(c.failing):
		d.since, detail = c.failing, fmt.Sprintf("the device keeps failing a harmless request: %v", c.failure)
	default:
		return nil
	}
	// A verdict that rests on answers waits for one from its last stretch.
	d.proven = c.detached == 0 && c.failing == 0
	d.finding = func() Finding { return NoResponse(detail) }
	return []suspicion{d}
}

// NoResponse returns the finding for a request that a device left unanswered.
func NoResponse(detail string) Finding {
	return Finding{Class: ereports.DeviceNoResponse, Detail: detail, Remedy: nic.RungRebind}
}
