package watchdog

import (
	"slices"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// testimony weighs what a driver says of its device. A driver that reports a
// fatal error is usually about to mend it, so its word alone resets nothing.
// The report is held until the NIC either fails or shows that it works.
type testimony struct {
	held        []Finding
	first, last moment
	sent        uint64 // the count of frames sent, at the first report
	// hadLink says that there has been a link since the last reset. Without
	// one, a port that nobody uses would be reset for each report.
	hadLink bool
}

func reported(r nic.Report) Finding {
	f := Finding{Class: ereports.Class(r.Class), Detail: r.Detail, Count: r.Count, Remedy: r.Remedy}
	if r.Text != "" {
		f.Evidence = map[string]string{"message": r.Text}
	}
	return f
}

func (t *testimony) hear(now moment, s nic.Sample, v *Verdict) {
	t.hadLink = t.hadLink || s.Carrier
	for _, r := range s.Reports {
		f := reported(r)
		if r.Remedy == "" {
			v.Errors = append(v.Errors, f)
			continue
		}
		if t.last = now; t.held == nil {
			t.first, t.sent = now, s.TxPackets
		}
		if i := slices.IndexFunc(t.held, func(h Finding) bool { return h.Class == f.Class }); i >= 0 {
			t.held[i].Count += f.Count
		} else {
			t.held = append(t.held, f)
		}
	}
}

// grave returns a held report that is more than a stall, which drivers also
// report when a cable is pulled or the switch sends pause frames.
func (t *testimony) grave() (Finding, bool) {
	i := slices.IndexFunc(t.held, func(f Finding) bool { return f.Class != ereports.DeviceStall })
	if i < 0 {
		return Finding{}, false
	}
	return t.held[i], true
}

// observe finds a second witness: a link that does not return, or a report that
// is repeated while nothing is sent.
func (t *testimony) observe(w *Watchdog, s nic.Sample) []suspicion {
	f, grave := t.grave()
	switch {
	case t.held == nil:
		return nil
	case !s.Carrier && grave && t.hadLink:
		f.Detail += ", and the link has not come back"
	case s.Carrier && s.TxPackets == t.sent && t.last-t.first >= w.cfg.Indirect && w.now-w.pausedAt > timeoutsApart:
		f = t.held[0]
		f.Detail += ", again and again, and nothing is sent"
	default:
		return nil
	}
	return []suspicion{{since: t.first, limit: w.cfg.Grace, finding: func() Finding { return f }}}
}

// release lets go of reports that no failure has followed.
func (t *testimony) release(w *Watchdog, s nic.Sample, doubted bool, v *Verdict) {
	works := s.Carrier && s.TxPackets != t.sent && !doubted
	switch age := w.now - t.first; {
	case t.held == nil, len(v.Fatal) > 0:
	case works && w.now-t.last >= w.cfg.Indirect, !doubted && age > w.cfg.Grace, age > 3*w.cfg.Grace, !s.Up:
		v.Errors, v.Survived, t.held = append(v.Errors, t.held...), v.Survived || works, nil
	}
}

// explain adds the held reports to a failure. One that is graver than a stall
// is its cause.
func (t *testimony) explain(fatal []Finding) []Finding {
	for _, f := range t.held {
		i := slices.IndexFunc(fatal, func(o Finding) bool { return o.Class == f.Class })
		switch {
		case i >= 0: // The driver's word makes it more than hearsay.
			fatal[i].Hearsay = false
		case f.Class == ereports.DeviceStall:
			fatal = append(fatal, f)
		default:
			fatal = slices.Insert(fatal, 0, f)
		}
	}
	t.held = nil
	return fatal
}
