package explain

import (
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/advice"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
)

// unplugSeconds is how far the lines of one unplugging spread.
const unplugSeconds = 3

// A plug is what a log has told of a USB adapter's place on its bus.
type plug struct {
	failed *event // the first of some errors that an unplugging would explain, until one does
	left   *event // the line by which it left, until it is back
	exits  []mark // the last perHour that counted
}

// unplug notes that a USB device has gone, and with it any NIC that it holds.
func (r *Reader) unplug(e event) {
	for _, c := range r.cards.all {
		if c.address == e.Address || strings.HasPrefix(c.address, e.Address+":") || c.name != "" && c.name == e.Interface {
			r.endFailure(c, e.mark)
			c.plug.failed = nil
			c.link.disturb(e.mark)
			if c.plug.left == nil && !r.woke.near(e.mark, setUpSeconds) { // A hub may lose power in a suspend.
				c.plug.left = new(e)
			}
		}
	}
}

// followPlug tells an adapter that fails, or keeps leaving its bus, from one that is unplugged.
func (r *Reader) followPlug(c *card, e event) {
	p := &c.plug
	r.endFailure(c, e.mark)
	if p.left != nil && (e.Link == kernlog.LinkUp || e.Link == kernlog.LinkSetUp || e.Driver != "" && !p.left.near(e.mark, unplugSeconds)) {
		r.countExit(c)
	}
	switch {
	case !e.IfPlugged, p.left != nil, r.woke.near(e.mark, unplugSeconds):
	case p.failed == nil:
		p.failed = new(e)
	default:
		p.failed.count += e.count
	}
}

// endFailure reports errors that no unplugging has followed in time.
func (r *Reader) endFailure(c *card, now mark) {
	if e := c.plug.failed; e != nil && !e.near(now, unplugSeconds) {
		c.plug.failed = nil
		e.Class, e.Detail = ereports.DeviceNoResponse, "a USB transfer to or from the adapter failed"
		r.report(*e, c)
	}
}

// countExit reports whether the latest exit is one too many.
func (r *Reader) countExit(c *card) bool {
	p := &c.plug
	e := *p.left
	p.left = nil
	p.exits = append(p.exits[max(0, len(p.exits)-perHour+1):], e.mark)
	n := len(p.exits)
	often := n == perHour && p.exits[0].near(e.mark, 3600) || n > 1 && e.at.known && p.exits[n-2].near(e.mark, burstSeconds)
	if often {
		e.Class, e.Stops, e.Detail = ereports.BusUnreachable, true, "the adapter keeps leaving its USB bus"
		r.report(e, c)
	}
	return often
}

func (r *Reader) endPlug(c *card, last bool) {
	r.endFailure(c, mark{})
	if e := c.plug.left; e != nil && !r.countExit(c) && last {
		r.summary.addUnjudged(*e, "The adapter does not come back in this log. Unless it was unplugged: "+advice.For(drivers.USB, ereports.BusUnreachable))
	}
}
