package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/daemon"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/internal/daemon/incidents"
	"github.com/nicwarden/nicwarden/supervisor"
)

func (a *app) incidentsCommand() *cobra.Command {
	var h historyFlags
	cmd := &cobra.Command{
		Use: "incidents [ID|NIC...]", Short: "List what broke, for how long and what cured it; with an ID, tell the whole story",
		Long: `An incident is a time in which a NIC was out of service, missing or degraded. Each gets one line,
oldest first. A + after its length means that it had not ended when the NIC was last watched.
A reset that you asked for is listed too, but is no outage unless it failed or took over two minutes.

With an ID, or enough of either end of one, it tells what broke, the evidence, each step of the
recovery, what came back, and what to do next.

With no daemon running it reads the state folder. To try it without root, stage an outage:
  nicwarden demo --state-dir demo && nicwarden incidents --state-dir demo`,
		Example: "  nicwarden incidents eth0 --since yesterday\n  nicwarden incidents 7e5b10",
		RunE: func(cmd *cobra.Command, args []string) error {
			var ids, names []string
			for _, arg := range args {
				if incidents.IsID(arg) && a.checkKnown(cmd.Context(), arg) != nil { // A NIC may be called e0, or fe1.
					ids = append(ids, arg)
				} else {
					names = append(names, arg)
				}
			}
			if len(ids) > 1 {
				return usageError("give one ID at a time")
			}
			if len(ids) > 0 && h.csv {
				return usageError("an ID and --csv do not go together; leave one out")
			}
			h.NICs = append(h.NICs, names...)
			if err := a.resolve(cmd, &h); err != nil {
				return err
			}
			for _, name := range h.NICs {
				if err := a.checkKnown(cmd.Context(), name); err != nil && slices.Contains(names, name) {
					return err
				} else if errors.As(err, new(usageError)) { // As a filter it may fit only some hosts of a fleet.
					a.warn(fmt.Sprintf("%.40q is no NIC of this host or its history", name))
				}
			}
			if len(ids) > 0 {
				return a.tell(cmd.Context(), ids[0], h)
			}
			return a.printIncidents(a.incidents(cmd.Context(), h.Query), h.csv)
		},
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
			all, directive := a.completeNICs(cmd, args, typed)
			for _, i := range quickly[incidents.Incident](cmd.Context(), a, control.Incidents, control.Request{Query: ereports.Query{Newest: 20}}) {
				all = append(all, offer([]string{i.ID.String()}, args, typed)...)
			}
			return all, directive
		},
	}
	h.addFilters(cmd)
	cmd.Flags().BoolVarP(&h.verbose, "verbose", "v", false, "with an ID, print all of the evidence")
	return cmd
}

// checkKnown keeps a mistyped ID or name from being answered with "no incidents".
func (a *app) checkKnown(ctx context.Context, name string) error {
	if slices.Contains(hostInterfaces(), name) || quickly[supervisor.Status](ctx, a, control.Status, control.Request{NIC: name}) != nil {
		return nil
	}
	for _, err := range a.history(ctx, ereports.Query{NICs: []string{name}, Newest: 1}) {
		return err
	}
	return usageError(fmt.Sprintf("%.40q is neither an incident's ID nor a NIC of this host or its history; 'nicwarden incidents' lists the IDs", name))
}

func (a *app) incidents(ctx context.Context, q ereports.Query) iter.Seq2[incidents.Incident, error] {
	return ask(ctx, a, control.Incidents, control.Request{Query: q}, daemon.HistoryFile,
		fromLog(func(log *ereports.Log) iter.Seq2[incidents.Incident, error] { return incidents.List(log, q) }))
}

// tell prints as much of a story as can be read.
func (a *app) tell(ctx context.Context, id string, h historyFlags) (err error) {
	var stories []incidents.Story
	for s, readErr := range ask(ctx, a, control.Story, control.Request{Incident: id, Query: h.Query}, daemon.HistoryFile,
		fromLog(func(log *ereports.Log) iter.Seq2[incidents.Story, error] { return incidents.Tell(log, id, h.Query) })) {
		err = cmp.Or(err, readErr)
		if readErr == nil {
			stories = append(stories, s)
		}
	}
	for _, s := range stories {
		cases, casesErr := a.cases(ctx)
		if casesErr != nil {
			a.warn("whether it has an open case is not known, since the cases could not be read")
		}
		s.Advise(cases)
		if a.json {
			err = errors.Join(err, printJSON(a.stdout, s))
		} else {
			err = errors.Join(err, printStory(a.stdout, s, h.verbose))
		}
	}
	return err
}

// incidentLine has fixed columns, so that a long history streams.
func incidentLine(w io.Writer, id, began, nics, lasted, outcome, cure, cause string) error {
	_, err := fmt.Fprintln(w, printable(fmt.Sprintf("%-18s  %-19s  %-10s  %-8s  %-19s  %-14s  %s",
		id, began, cmp.Or(nics, "-"), cmp.Or(lasted, "-"), outcome, cmp.Or(cure, "-"), cause)))
	return err
}

func (a *app) printIncidents(all iter.Seq2[incidents.Incident, error], csv bool) error {
	w := bufio.NewWriter(a.stdout)
	row, last := csvRows(w), ""
	if csv {
		_ = row("id", "began", "nic", "kind", "duration_ms", "outcome", "cured_by", "class", "cause") // Flush tells.
	}
	for i, err := range all {
		switch worst := i.Worst(); {
		case err != nil:
		case a.json:
			err = printJSON(w, i)
		case csv:
			for _, p := range i.Parts() {
				err = row(i.ID.String(), p.Began.Local().Format(csvTime), p.NIC, string(p.Kind), fmt.Sprint(p.DurationMS), string(p.Outcome), p.CuredBy, string(p.Class), p.Cause)
			}
		default:
			if last == "" {
				_ = incidentLine(w, "ID", "BEGAN", "NIC", "LASTED", "OUTCOME", "CURED BY", "CAUSE") // The next line tells.
			}
			last = i.ID.String()
			err = incidentLine(w, last, i.Began.Local().Format(time.DateTime), i.NICs(), worst.Lasted(), worst.Result(), worst.Cure(), i.Cause)
		}
		if err != nil {
			return cmp.Or(w.Flush(), err)
		}
	}
	if last == "" && !a.json && !csv {
		fmt.Fprintln(w, "no incidents; 'nicwarden ereports --summary' says how long each NIC was watched, and whether its link went down")
	}
	return w.Flush()
}
