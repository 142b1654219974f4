package explain

import (
	"fmt"
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/advice"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
)

const (
	// A link flaps if it is lost perHour times in an hour, or perDay times in a day.
	perHour, perDay = 3, 6
	// It also flaps if it is lost twice within burstSeconds, and is back within briefSeconds each time.
	burstSeconds, briefSeconds = 120, 60
	// For bootSeconds after a boot or a resume, and setUpSeconds after work on the
	// interface or a fatal error, up to mostExcused losses do not count.
	bootSeconds, setUpSeconds, mostExcused = 120, 30, 3
	// lastLossSeconds is how soon after another a loss that the log ends in must come, since a shutdown makes one too.
	lastLossSeconds = 300
)

// A link is what a log has told of one NIC's.
type link struct {
	state kernlog.LinkChange
	// loss is the latest, until the link returns: only then is it known not to be a suspend's.
	loss    *event
	recent  []mark // the last perDay that counted
	untold  uint64 // those of them that are in no finding
	losses  int
	repeats int // of "down", with no "up" between
	// certain says that loss is no driver's first word on opening the interface.
	certain bool
	// settling says that loss came soon after a boot, a resume or a disturbance.
	settling bool
	brief    mark // the latest loss that was certain, and soon over
	speed    int  // in Mb/s, when it was last up

	up *event // the latest line that says so
	// restarted is a line by which it came up again soon after the last, more than bootSeconds after a boot.
	restarted *event

	spoke     bool // its driver has told of it, so a bond only repeats that
	disturbed mark
	excused   int
}

// disturb notes something other than the cable that takes a link down.
func (l *link) disturb(at mark) { l.disturbed, l.excused, l.loss = at, 0, nil }

// wakes reports whether a message tells of a suspend, a resume, or the opening of an interface that it does not name.
func wakes(text string) bool {
	return strings.HasPrefix(text, "PM: suspend e") || strings.HasPrefix(text, "PM: hibernation") || strings.HasPrefix(text, "Freezing user space") ||
		strings.HasPrefix(text, "Restarting tasks") || strings.Contains(text, "Waking up from system sleep") || strings.Contains(text, ": attached PHY driver")
}

func (r *Reader) wake(at mark) {
	r.woke = at
	for _, c := range r.cards.all {
		c.link.disturb(at)
		if c.plug.left != nil && c.plug.left.near(at, setUpSeconds) {
			c.plug.left = nil
		}
	}
}

// follow counts the losses of a link.
func (r *Reader) follow(c *card, e event) {
	l := &c.link
	l.spoke = l.spoke || !e.FromBond && (e.Link == kernlog.LinkUp || e.Link == kernlog.LinkDown)
	switch {
	case e.Link == kernlog.NoLinkChange, e.FromBond && l.spoke:
		return
	case e.Link == kernlog.LinkSetUp:
		l.disturb(e.mark)
		return
	case e.Link == kernlog.LinkUp:
		l.repeats = 0
		l.noteRestart(e)
		r.regain(c, e)
	case l.state != kernlog.LinkDown:
		l.loss, l.certain = new(e), l.state == kernlog.LinkUp || e.at.late
		l.settling = e.at.early || r.woke.near(e.mark, bootSeconds) || l.disturbed.near(e.mark, setUpSeconds)
	default: // An unused port says so at each resume, but not this often.
		if !l.disturbed.near(e.mark, setUpSeconds) {
			l.repeats++
		}
		if l.repeats >= perDay {
			r.summary.addUnjudged(e, "")
		}
	}
	l.state = e.Link
}

// noteRestart sees what countLoss cannot: an interface that is closed and opened again and again.
func (l *link) noteRestart(up event) {
	if l.state == kernlog.LinkDown && l.up != nil && l.up.at.late && l.up.near(up.mark, setUpSeconds) && l.restarted == nil {
		l.restarted = &up
	}
	l.up = &up
}

// regain judges the loss that has just ended.
func (r *Reader) regain(c *card, up event) {
	l := &c.link
	loss, was := l.takeLoss(), l.speed
	l.speed = up.Speed()
	if loss == nil {
		return
	}
	brief := l.certain && loss.at.known && loss.near(up.mark, briefSeconds)
	r.countLoss(c, *loss, brief && l.brief.near(loss.mark, burstSeconds))
	if !brief {
		return
	}
	l.brief = loss.mark
	// Most drivers have no word for a downshift. A switch's port is left out, since a peer that sleeps slows it.
	if l.speed > 0 && l.speed < was && up.Class == "" && drivers.DrivesNICs(c.driver) {
		up.Class, up.Detail = ereports.LinkSlow, fmt.Sprintf("the link came back at %d Mb/s, after %d", l.speed, was)
		r.report(up, c)
	}
}

// takeLoss returns the latest loss, unless there is none or it is excused.
func (l *link) takeLoss() *event {
	e := l.loss
	l.loss = nil
	if e != nil && l.settling && l.excused < mostExcused {
		l.excused++
		return nil
	}
	return e
}

// endLink judges a loss that a boot ends in. At the end of the log it may still last.
func (r *Reader) endLink(c *card, last bool) {
	l := &c.link
	if l.restarted != nil && c.last.line == 0 {
		r.summary.addUnjudged(*l.restarted, "The link had come up only just before. If nobody was at work on it: "+advice.For(r.platform(c), ereports.LinkFlapping))
	}
	loss, found := l.takeLoss(), r.summary.Findings
	if loss == nil {
		return
	}
	if l.within(loss.mark, lastLossSeconds) > 0 {
		r.countLoss(c, *loss, l.brief.near(loss.mark, burstSeconds))
	}
	if last && l.certain && found == r.summary.Findings {
		r.summary.addUnjudged(*loss, "The link does not come back in this log. Unless it was shut down or unplugged: "+advice.For(r.platform(c), ereports.LinkDown))
	}
}

func (r *Reader) countLoss(c *card, e event, burst bool) {
	l := &c.link
	l.losses++
	l.recent = append(l.recent[max(0, len(l.recent)-perDay+1):], e.mark)
	today := l.within(e.mark, 24*3600)
	l.untold = min(l.untold+1, uint64(today))
	if burst || l.within(e.mark, 3600) >= perHour || today >= perDay {
		e.Class, e.Detail, e.count = ereports.LinkFlapping, "the link was lost", l.untold
		l.untold = 0
		r.report(e, c)
	}
}

// within counts the recent losses that are near a mark.
func (l *link) within(at mark, seconds float64) (n int) {
	for _, loss := range l.recent {
		if loss.near(at, seconds) {
			n++
		}
	}
	return n
}
