package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/base/nicname"
	"github.com/nicwarden/nicwarden/internal/daemon"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/state"
)

func (a *app) cases(ctx context.Context) (all []fma.Case, _ error) {
	for c, err := range ask(ctx, a, control.Faults, control.Request{}, daemon.StateFile, func(path string, yield func(fma.Case, error) bool) error {
		notes, err := state.ReadNotes(path)
		control.List(fma.Stored(notes), nil)(yield)
		return err
	}) {
		if err != nil {
			return nil, err
		}
		all = append(all, c)
	}
	return all, nil
}

func (a *app) faultsCommand() *cobra.Command {
	var closedToo, verbose bool
	cmd := &cobra.Command{
		Use: "faults [NIC|UUID]", Short: "Show the open cases: what is wrong, since when, and what to do", Args: wants(0, 1),
		Long: `A case is opened when errors keep coming, or when a NIC stays out of service. It names the suspects
and the known cure, and stays open until 'nicwarden repair' or 'nicwarden acquit' closes it.
A single outage that was cured opens none: 'nicwarden incidents' lists those.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			cases, err := a.cases(cmd.Context())
			if err != nil {
				return err
			}
			if len(args) > 0 {
				cases, err = fma.Pick(cases, args[0])
				if err != nil && a.checkKnown(cmd.Context(), args[0]) != nil { // A NIC need not have any.
					a.warn(err.Error())
				}
			}
			cases = slices.DeleteFunc(cases, func(c fma.Case) bool {
				byUUID := len(args) > 0 && !nicname.Matches(args[0], c.NIC, c.Address, c.MAC)
				return c.State != fma.Open && !closedToo && !byUUID
			})
			return show(a, control.List(cases, nil), func(row func(...string), all []fma.Case) { casesTable(row, all, verbose) })
		},
	}
	cmd.Flags().BoolVarP(&closedToo, "all", "a", false, "show closed cases too")
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "list the ereports behind each case")
	return cmd
}

func casesTable(row func(...string), all []fma.Case, verbose bool) {
	if len(all) == 0 {
		row("no open cases")
	}
	at := func(t time.Time) string { return t.Local().Format(time.DateTime) }
	paragraph := func(name, text string) {
		for _, line := range wrap(text, 88) {
			row("  "+name, line)
			name = ""
		}
	}
	for i, c := range all {
		if i > 0 {
			row()
		}
		row(c.NIC, string(c.Class))
		row("  case", c.UUID)
		if c.State == fma.Open {
			row("  state", "open since "+at(c.Opened))
		} else {
			row("  state", fmt.Sprintf("%s on %s; opened on %s", c.State, at(c.Closed), at(c.Opened)))
		}
		paragraph("problem", c.Problem)
		if n := len(c.Ereports); n > 0 {
			row("  errors", fmt.Sprintf("%d, from %s to %s", c.Errors, at(c.Since), at(c.Ereports[n-1].Time)))
		}
		paragraph("impact", c.Impact)
		for j, s := range c.Suspects {
			row([]string{"  suspects", "  "}[min(j, 1)], fmt.Sprintf("%d%% %s", s.Certainty, s.What))
		}
		paragraph("advice", c.Advice)
		for _, command := range [][2]string{{"try now", c.Cure}, {"to keep it", c.Pin}} {
			if command[1] != "" {
				row("  "+command[0], command[1])
			}
		}
		row("  incidents", "nicwarden incidents --case "+c.UUID[:min(8, len(c.UUID))])
		row("  evidence", "nicwarden ereports -v --case "+c.UUID[:min(8, len(c.UUID))])
		for _, e := range c.Ereports {
			if verbose {
				row("  ", fmt.Sprintf("%s %s: %s", at(e.Time), e.Class, counted(e.Detail, e.Count)))
			}
		}
	}
}

func wrap(text string, width int) (lines []string) {
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && len(lines[last])+1+len(word) <= width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}

func (a *app) closeCommand(command, short string) *cobra.Command {
	return &cobra.Command{
		Use: command + " UUID|NIC", Short: short, Args: wants(1, 1),
		Long: "A case is trouble that lasts or keeps recurring; 'nicwarden faults' shows the open ones.\n" + short + ".",
		RunE: func(cmd *cobra.Command, args []string) error {
			return show(a, call[fma.Case](cmd.Context(), a, command, control.Request{Case: args[0]}), func(row func(...string), all []fma.Case) {
				for _, c := range all {
					row(fmt.Sprintf("%s: case %s (%s) is closed as %s", c.NIC, c.UUID, c.Class, c.State))
				}
			})
		},
	}
}
