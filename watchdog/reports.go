package watchdog

import (
	"slices"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// reports weighs what a driver says of its device. A driver that reports a
// fatal error is usually about to mend it, so its word alone resets nothing.
// The report is held until the NIC either fails or shows that it works.
type reports struct {
	held        []Finding
	first, last moment
	sent        uint64 // the count of frames sent, at the first report
	// hadLink says that there has been a link since the last reset. Without
	// one, a port that nobody uses would be reset for each report.
	hadLink bool
	graveAt moment // the first that is more than a stall
	told    bool   // they have been, as the cause of a driver's own recovery
}

func reported(r nic.Report) Finding {
	f := Finding{Class: ereports.Class(r.Class), Detail: r.Detail, Count: r.Count, Remedy: r.Remedy}
	if r.Text != "" {
		f.Evidence = map[string]string{"message": r.Text}
	}
	return f
}

func (r *reports) collect(in *input, out *output) {
	r.hadLink = r.hadLink || in.Carrier
	for _, report := range in.Reports {
		f := reported(report)
		if f.Remedy == "" {
			out.errors = append(out.errors, f)
			continue
		}
		r.last = in.now
		if r.held == nil {
			r.first, r.sent, r.graveAt, r.told = in.now, in.TxPackets, 0, false
		}
		if f.Class != ereports.DeviceStall {
			hold(&r.graveAt, true, in.now)
		}
		if i := slices.IndexFunc(r.held, func(h Finding) bool { return h.Class == f.Class }); i >= 0 {
			r.held[i].Count += f.Count
		} else {
			r.held = append(r.held, f)
		}
	}
}

// grave returns a held report that is more than a stall, which drivers also
// report when a cable is pulled or the switch sends pause frames.
func (r *reports) grave() (Finding, bool) {
	i := slices.IndexFunc(r.held, func(f Finding) bool { return f.Class != ereports.DeviceStall })
	if i < 0 {
		return Finding{}, false
	}
	return r.held[i], true
}

// observe finds a second witness: a link that does not return, or a report that
// is repeated while nothing is sent.
func (r *reports) observe(in *input, out *output) {
	f, grave := r.grave()
	d := suspicion{since: r.first, limit: in.cfg.Grace, finding: func() Finding { return f }}
	switch {
	case r.held == nil:
		return
	case !in.Carrier && grave && r.hadLink:
		f.Detail += ", and the link has not come back"
		d.notice = in.cfg.Indirect
	case in.Carrier && in.TxPackets == r.sent && r.last-r.first >= in.cfg.Indirect && !in.pausedWithin(timeoutsApart):
		f = r.held[0]
		f.Detail += ", again and again, and nothing is sent"
	default:
		return
	}
	out.suspicions = append(out.suspicions, d)
}

// busyUntil returns how long the driver may be mending what it has told of, before any
// other sign of that shows. Only a device that has failed altogether takes it long.
func (r *reports) busyUntil(in *input) moment {
	switch {
	case r.held == nil || r.graveAt == 0:
		return 0
	case slices.ContainsFunc(r.held, func(f Finding) bool {
		return f.Class == ereports.DeviceUncorrected || f.Class == ereports.BusUnreachable
	}):
		return r.graveAt + in.Grace
	}
	return r.graveAt + min(in.Grace, in.cfg.Grace)
}

// release lets go of reports that no failure has followed.
func (r *reports) release(in *input, doubted bool, out *output) {
	works := in.Carrier && in.TxPackets != r.sent && !doubted
	switch age := in.now - r.first; {
	case r.held == nil:
	case works && in.now-r.last >= in.cfg.Indirect, !doubted && age > in.cfg.Grace, age > 3*in.grace(),
		!in.Up && !in.prev.Up && !in.Withdrawn: // It can take a sample to tell who set it down.
		if !r.told {
			out.errors, out.survived = append(out.errors, r.held...), out.survived || works
		}
		r.held = nil
	}
}

// graveSince reports whether the driver has told of more than a stall since then.
func (r *reports) graveSince(then moment) bool {
	_, grave := r.grave()
	return grave && r.last >= then
}

// explain adds the held reports to a failure. One that is graver than a stall is its cause.
func (r *reports) explain(fatal []Finding) []Finding {
	for _, f := range r.held {
		switch {
		case slices.ContainsFunc(fatal, func(o Finding) bool { return o.Class == f.Class }):
		case f.Class == ereports.DeviceStall:
			fatal = append(fatal, f)
		default:
			fatal = slices.Insert(fatal, 0, f)
		}
	}
	r.held = nil
	return fatal
}
