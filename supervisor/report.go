package supervisor

import (
	"context"
	"log/slog"
	"maps"
	"strconv"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/watchdog"
)

// An account is what the history says of a NIC now.
type account struct {
	id         nic.Identity
	driver     string
	loss       string // why, while service is lost
	conditions map[condition]string
	lastFault  *ereports.Ereport
	// pausedUntil is zero but in a pause, which lasts until the machine has ended it.
	pausedUntil time.Time

	firmware     string
	firmwareRead bool
}

// A reporter posts a NIC's ereports, and keeps the account that they give.
type reporter struct {
	account
	sink   History
	logger *slog.Logger
	folder folder

	degradedENA ereports.ENA
	told        state.Told
	store       func(state.Told) // so that a later process can say when that ends
	confirmBy   time.Time        // for what an earlier process left degraded
}

func newReporter(cfg Config, info nic.Info, store func(state.Told)) reporter {
	return reporter{account: account{id: info.Identity, driver: info.Driver}, sink: cfg.History, logger: cfg.Logger, folder: folder{}, store: store}
}

// inherit takes what an earlier process has told, and not seen end.
func (r *reporter) inherit(told state.Told) {
	r.told, r.confirmBy = told, time.Now().Add(confirmWithin)
	if told.Silent {
		r.degradedENA = ereports.ENA(told.Degraded)
		r.conditions = map[condition]string{ereports.LinkSilent: "no neighbour has answered since before the daemon started"}
	}
}

func (r *reporter) tell(told state.Told) {
	told.Silent = r.silent()
	if r.told != told {
		r.told = told
		r.store(told)
	}
}

func (r *reporter) log() *slog.Logger { return r.logger.With("nic", r.id.Name) }

func (r *reporter) post(e ereports.Ereport) ereports.Ereport {
	e.Time, e.NIC, e.Address, e.MAC, e.Driver = time.Now(), r.id.Name, r.id.Address, r.id.MAC, r.driver
	if e.ENA == 0 {
		e.ENA = ereports.NewENA()
	}
	if e.Count == 1 {
		e.Count = 0
	}
	if r.paused() {
		evidence := map[string]string{ereports.WhilePaused: "true"}
		maps.Copy(evidence, e.Evidence)
		e.Evidence = evidence
	}
	level := slog.LevelWarn
	switch {
	case r.paused() || e.Class == ereports.Resumed:
		level = slog.LevelInfo
	case e.Fatal || e.Class == ereports.ServiceLost:
		level = slog.LevelError
	case e.Class == ereports.ServiceRestored || e.Class == ereports.LinkUp || e.Class == ereports.LinkPresent:
		level = slog.LevelInfo
	}
	attrs := []slog.Attr{slog.String("ena", e.ENA.String()), slog.String("detail", e.Detail)}
	if e.Count > 0 {
		attrs = append(attrs, slog.Uint64("count", e.Count))
	}
	r.log().LogAttrs(context.Background(), level, string(e.Class), attrs...)
	r.sink.Post(e)
	return e
}

// postFatal posts the cause of an incident, with the device's evidence, and what confirms it.
func (r *reporter) postFatal(ena ereports.ENA, findings []watchdog.Finding, evidence map[string]string) {
	for i, f := range findings {
		e := ereports.Ereport{Class: f.Class, ENA: ena, Fatal: true, Detail: f.Detail, Count: f.Count, Evidence: map[string]string{}}
		if i == 0 {
			maps.Copy(e.Evidence, evidence)
			e.Evidence[ereports.DetectedMS] = milliseconds(f.Age)
		}
		maps.Copy(e.Evidence, f.Evidence)
		if f.Certainty != watchdog.Certain {
			e.Evidence[ereports.Hearsay] = "true"
		}
		e = r.post(e)
		if i == 0 {
			r.lastFault = &e
		}
	}
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(0, d.Milliseconds()), 10) }

// postLost may be repeated in one incident, to say why service is still lost.
func (r *reporter) postLost(ena ereports.ENA, why string, evidence map[string]string) {
	r.loss = why
	r.tell(state.Told{Lost: uint64(ena)})
	r.post(ereports.Ereport{Class: ereports.ServiceLost, ENA: ena, Detail: why, Evidence: evidence})
}

// postBack ends a loss of service.
func (r *reporter) postBack(ena ereports.ENA, how string, evidence map[string]string) {
	r.loss = ""
	if len(r.conditions) > 0 {
		how += ", but " + r.reason()
	}
	r.postService(ereports.Ereport{ENA: ena, Detail: how, Evidence: evidence})
}

// postErrors posts what calls for no reset, and returns the ENA of each class among it.
func (r *reporter) postErrors(v watchdog.Verdict) (enas map[condition]ereports.ENA) {
	r.postFolded(false)
	var ena ereports.ENA
	posted := false
	for _, f := range v.Errors {
		if ena == 0 {
			ena, enas = ereports.NewENA(), map[condition]ereports.ENA{}
		}
		enas[f.Class] = ena
		e := ereports.Ereport{Class: f.Class, ENA: ena, Detail: f.Detail, Evidence: f.Evidence, Count: f.Count}
		if r.folder.add(e, f.Source) {
			r.post(e)
			posted = true
		}
	}
	if v.Survived && posted {
		r.post(ereports.Ereport{Class: ereports.ServiceUnaffected, ENA: ena, Detail: "the device works on, so it was not reset"})
	}
	r.impair(v.Impaired, enas)
	return enas
}

func (r *reporter) postFolded(all bool) {
	for _, e := range r.folder.due(all) {
		r.post(e)
	}
}
