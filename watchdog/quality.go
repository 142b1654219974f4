package watchdog

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

const (
	// errorWindow is the period over which damaged frames are counted.
	errorWindow = 10 * time.Second
	// fewErrors in a window are not worth an ereport.
	fewErrors = 4
	// One damaged frame in harmfulEvery is enough to cripple TCP.
	harmfulEvery = 1000
	// flapLosses of the link within flapWindow are flapping.
	flapLosses = 5
	flapWindow = 5 * time.Minute
	// cleanFor is how long errors or flapping must have stopped to have passed.
	cleanFor = time.Minute
	// slowFor outlasts a renegotiation, and the reading of the settings that caused it.
	slowFor = 10 * time.Second
)

// quality follows what impairs a NIC without stopping it.
type quality struct {
	base      nic.Counters // at the start of the window
	baseAt    moment
	errors    *Finding // awaits the next verdict
	damaged   string   // while errors are harmful
	damagedAt moment

	losses   []moment // the latest
	odd      uint64   // a change of the link that awaits its pair
	flapping bool

	speed, usual uint32
	slowSince    moment

	reporters map[string]uint64 // errors, by name
}

func (q *quality) excuse() {
	if !q.flapping {
		q.losses = nil
	}
}

func (q *quality) restart() {
	q.baseAt = 0
	q.excuse()
}

func (q *quality) observe(in *input, out *output) {
	if !in.Up {
		q.losses, q.flapping = nil, false
	}
	if in.LinkChanges != in.prev.LinkChanges || !in.Carrier {
		q.baseAt = 0 // A link that comes or goes damages frames.
	}
	if q.errors != nil {
		out.errors, q.errors = append(out.errors, *q.errors), nil
	}
	if in.now-q.damagedAt > cleanFor {
		q.damaged = ""
	}
	out.impair(ereports.BusNarrowed, in.Bus.Narrowed)
	out.impair(ereports.LinkErrors, q.damaged)
	q.flaps(in, out)
	q.health(in, out)
	hold(&q.slowSince, q.speed != 0 && q.speed < q.usual, in.now)
	if q.slowSince != 0 && in.now-q.slowSince >= slowFor {
		out.impair(ereports.LinkSlow, fmt.Sprintf("the link runs at %d Mb/s, not its usual %d", q.speed, q.usual))
	}
}

func (o *output) impair(class ereports.Class, detail string) {
	if detail != "" {
		o.impaired = append(o.impaired, Finding{Class: class, Detail: detail})
	}
}

func (q *quality) flaps(in *input, out *output) {
	if in.Up && in.prev.Up && in.LinkChanges > in.prev.LinkChanges {
		// Two changes are one loss. Carrier cannot tell which, since it may be a second late.
		changes := q.odd + in.LinkChanges - in.prev.LinkChanges
		lost := changes / 2
		q.odd = changes % 2
		for range min(lost, flapLosses) {
			q.losses = append(q.losses[max(0, len(q.losses)-flapLosses+1):], in.now)
		}
		was := q.flapping
		q.flapping = was || len(q.losses) == flapLosses && in.now-q.losses[0] <= flapWindow
		if q.flapping && lost > 0 {
			if !was {
				lost = flapLosses
			}
			out.errors = append(out.errors, Finding{Class: ereports.LinkFlapping, Detail: "the link keeps going down", Count: lost})
		}
	}
	if q.flapping && in.now-q.losses[len(q.losses)-1] > cleanFor {
		q.losses, q.flapping = nil, false
	}
	if q.flapping {
		out.impair(ereports.LinkFlapping, "the link keeps going down")
	}
}

func (q *quality) health(in *input, out *output) {
	var failing []string
	for _, r := range in.Health {
		if was, known := q.reporters[r.Name]; known && r.Errors > was {
			out.errors = append(out.errors, Finding{
				Class: ereports.DeviceHealth, Count: r.Errors - was, Source: r.Name,
				Detail:   fmt.Sprintf("the driver's health reporter %q saw an error", r.Name),
				Evidence: map[string]string{"reporter": r.Name, "errors": number(r.Errors), "recoveries": number(r.Recoveries)},
			})
		}
		if q.reporters == nil {
			q.reporters = map[string]uint64{}
		}
		q.reporters[r.Name] = r.Errors
		if r.Failing {
			failing = append(failing, r.Name)
		}
	}
	if failing != nil {
		out.impair(ereports.DeviceHealth, "the driver's health reporters show an error: "+strings.Join(failing, ", "))
	}
}

func number(n uint64) string { return strconv.FormatUint(n, 10) }

func (q *quality) answer(now moment, a nic.Answer) {
	if a.Speed != 0 {
		q.speed = a.Speed
	}
	c := a.Counters
	if q.baseAt != 0 && now-q.baseAt < errorWindow {
		return
	}
	base, counting := q.base, q.baseAt != 0 && c.RxPackets >= q.base.RxPackets && c.TxPackets >= q.base.TxPackets
	q.base, q.baseAt = c, now
	if !counting {
		return
	}
	var bad uint64
	var kinds []string
	evidence, before := map[string]string{}, damage(base)
	for i, kind := range damage(c) {
		if kind.n > before[i].n {
			n := kind.n - before[i].n
			bad, kinds, evidence[kind.key] = bad+n, append(kinds, fmt.Sprintf("%d %s", n, kind.text)), number(n)
		}
	}
	// Length errors alone are the sender's doing: another MTU, or frames left unpadded.
	if bad <= fewErrors || len(kinds) == 1 && c.RxLength > base.RxLength {
		return
	}
	frames := bad + c.RxPackets - base.RxPackets + c.TxPackets - base.TxPackets
	evidence["frames"] = number(frames)
	q.errors = &Finding{Class: ereports.LinkErrors, Evidence: evidence,
		Detail: fmt.Sprintf("%d of %d frames were damaged: %s", bad, frames, strings.Join(kinds, ", "))}
	if bad*harmfulEvery >= frames {
		q.damaged, q.damagedAt = "more than one frame in a thousand is damaged", now
	}
}

type damageKind struct {
	key, text string
	n         uint64
}

// damage leaves out drops and overruns, which mean only that the host is busy.
func damage(c nic.Counters) [5]damageKind {
	return [...]damageKind{
		{"rx_crc_errors", "CRC errors", c.RxCRC},
		{"rx_frame_errors", "alignment errors", c.RxFrame},
		{"rx_length_errors", "length errors", c.RxLength},
		{"tx_carrier_errors", "carrier errors", c.TxCarrier},
		{"tx_window_errors", "late collisions", c.TxWindow},
	}
}
