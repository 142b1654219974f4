package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/base/when"
	"github.com/nicwarden/nicwarden/internal/daemon"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
)

// historyFlags are the flags of ereports and incidents.
type historyFlags struct {
	ereports.Query
	since, until, faultCase       string
	enas                          []string
	follow, verbose, csv, summary bool
}

func (a *app) ereportsCommand() *cobra.Command {
	var h historyFlags
	cmd := &cobra.Command{
		Use: "ereports [NIC...]", Short: "Print the history of error reports, oldest first",
		Long: `An ereport is one observation about a NIC: an error, or a change of its service or link. Those of
one incident share its ID, which JSON, CSV and --ena call the ENA (error numeric association).
'nicwarden incidents' sums them up, and is the place to start after an outage.`,
		Example: "  nicwarden ereports eth0 --since yesterday --class 'device.*' -v\n  nicwarden ereports --since 30d --summary",
		RunE: func(cmd *cobra.Command, names []string) error {
			h.NICs = append(h.NICs, names...)
			if err := a.resolve(cmd, &h); err != nil {
				return err
			}
			switch {
			case h.summary:
				return a.printSummaries(cmd.Context(), h)
			case h.follow:
				ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, syscall.SIGINT)
				defer stop()
				return a.printEreports(a.follow(ctx, h.Query), h)
			}
			return a.printEreports(a.history(cmd.Context(), h.Query), h)
		},
	}
	h.addFilters(cmd)
	f := cmd.Flags()
	f.BoolVarP(&h.follow, "follow", "f", false, "go on printing new ones, also across restarts of the daemon")
	f.BoolVarP(&h.verbose, "verbose", "v", false, "print each ereport's evidence too")
	f.BoolVar(&h.summary, "summary", false, "print counts by class, outages, time to recover and availability for each NIC")
	return cmd
}

// addFilters adds the flags that ereports and incidents share.
func (h *historyFlags) addFilters(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringArrayVar(&h.NICs, "nic", nil, "only this `NIC`; may be repeated")
	f.StringSliceVarP(&h.Classes, "class", "c", nil, "only classes that match this `glob`, such as stall or 'service.*'; may be repeated")
	f.StringVar(&h.since, "since", "", "from this `time`, such as 2h, yesterday or '2026-12-20 03:00'")
	f.StringVar(&h.until, "until", "", "up to this `time`; a day with no time of day counts whole")
	f.StringVar(&h.faultCase, "case", "", "only those behind the case with this `UUID`")
	f.StringSliceVar(&h.enas, "ena", nil, "only those of the incident with this `ID`")
	f.IntVarP(&h.Newest, "limit", "n", 0, "only the newest `N`")
	f.BoolVar(&h.csv, "csv", false, "print CSV")
}

// resolve completes the query.
func (a *app) resolve(cmd *cobra.Command, h *historyFlags) (err error) {
	given := cmd.Flags().Changed
	for _, pair := range [][2]string{{"csv", "json"}, {"summary", "follow"}, {"summary", "limit"}, {"follow", "until"}, {"case", "ena"}} {
		if given(pair[0]) && given(pair[1]) {
			return usageError(fmt.Sprintf("--%s and --%s do not go together; leave one out", pair[0], pair[1]))
		}
	}
	if given("limit") && h.Newest == 0 {
		return usageError("--limit takes a number from 1 up")
	}
	if now := time.Now(); given("since") {
		if h.Since, err = when.Start(h.since, now); err != nil {
			return usageError("--since: " + err.Error())
		}
	}
	if now := time.Now(); given("until") {
		if h.Until, err = when.End(h.until, now); err != nil {
			return usageError("--until: " + err.Error())
		}
	}
	h.ENAs = make([]ereports.ENA, len(h.enas))
	for i, text := range h.enas {
		err = cmp.Or(err, h.ENAs[i].UnmarshalText([]byte(text)))
	}
	if err = cmp.Or(err, h.Check()); err != nil {
		return usageError(err.Error())
	}
	if !given("case") {
		return nil
	}
	cases, err := a.cases(cmd.Context())
	if err == nil {
		cases, err = fma.Pick(cases, h.faultCase)
	}
	for _, c := range cases {
		h.ENAs = append(h.ENAs, c.ENAs()...)
	}
	return err
}

func (a *app) history(ctx context.Context, q ereports.Query) iter.Seq2[ereports.Ereport, error] {
	return a.historyBy(ctx, control.Ereports, q)
}

func (a *app) historyBy(ctx context.Context, command string, q ereports.Query) iter.Seq2[ereports.Ereport, error] {
	return ask(ctx, a, command, control.Request{Query: q}, daemon.HistoryFile,
		fromLog(func(log *ereports.Log) iter.Seq2[ereports.Ereport, error] { return log.Read(q) }))
}

// follow yields the history, then what is posted until ctx ends. It waits out a
// daemon that is down.
func (a *app) follow(ctx context.Context, q ereports.Query) iter.Seq2[ereports.Ereport, error] {
	return func(yield func(ereports.Ereport, error) bool) {
		source := a.historyBy(ctx, control.Follow, q) // Unlike a query, it waits for a disk that hangs.
		for first, waiting := true, false; ctx.Err() == nil; first = false {
			for e, err := range source {
				switch {
				case ctx.Err() != nil:
				case err == nil:
					q.After, waiting = e.Seq, false
					if !yield(e, nil) {
						return
					}
				case errors.Is(err, control.ErrNoDaemon):
					if !waiting {
						a.warn("waiting for a daemon on " + a.socket)
					}
					waiting = true
					time.Sleep(250 * time.Millisecond)
				case errors.Is(err, control.ErrCutShort):
					time.Sleep(250 * time.Millisecond)
				case first && q.After == 0:
					yield(e, err)
					return
				default:
					a.warn(err.Error())
					time.Sleep(time.Second)
				}
			}
			q.Newest = 0
			source = call[ereports.Ereport](ctx, a, control.Follow, control.Request{Query: q})
		}
	}
}
