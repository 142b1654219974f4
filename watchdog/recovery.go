package watchdog

import (
	"cmp"
	"slices"
)

// withdrawal follows an interface that its driver has closed or deleted.
type withdrawal struct {
	since   moment
	present bool
}

func (w *withdrawal) observe(in *input, out *output) {
	if in.Present != w.present {
		w.since, w.present = 0, in.Present
	}
	hold(&w.since, in.Withdrawn, in.now)
	switch {
	case w.since == 0:
	case in.Present: // It has given up. The query rules out an interface that is on its way out.
		out.suspect(w.since, in.cfg.TxStall, closed, "the driver has closed the interface")
	default:
		out.suspicions = append(out.suspicions, suspicion{since: w.since, limit: in.cfg.Grace, notice: 1, proven: true,
			finding: func() Finding { return NoResponse("the driver has deleted the interface") }})
	}
}

// allowForDriver lengthens the limits of what may be a driver's own recovery.
// Once it has told of a failure, anything may be until busyUntil.
func allowForDriver(in *input, busyUntil moment, suspicions []suspicion) {
	for i := range suspicions {
		d := &suspicions[i]
		if d.notice != 0 {
			d.limit = max(d.limit, in.Grace)
		}
		if left := busyUntil - d.since; left > d.limit {
			d.notice, d.limit = cmp.Or(d.notice, d.limit), left
		}
	}
}

// explainRecovery puts first what set the driver to work. That stays held, in case it fails.
func (w *Watchdog) explainRecovery(signs []Finding) []Finding {
	age := signs[0].Age
	all := slices.Concat(w.bus.held, w.reports.held, signs)
	all = slices.DeleteFunc(all, func(f Finding) bool { return f.Certainty != Certain })
	w.bus.told, w.reports.told = len(w.bus.held) > 0, len(w.reports.held) > 0
	all[0].Age, all[0].Evidence = age, w.evidence(all[0].Evidence)
	return all
}
