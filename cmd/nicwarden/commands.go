package main

import (
	"context"
	"fmt"
	"iter"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

func call[T any](ctx context.Context, a *app, command string, req control.Request) iter.Seq2[T, error] {
	return control.Call[T](ctx, control.Client{Socket: a.socket, Warn: a.warn}, command, req)
}

func (a *app) statsCommand() *cobra.Command {
	return &cobra.Command{
		Use: "stats NIC", Short: "Show a NIC's counters", Args: wants(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return show(a, call[control.Statistic](cmd.Context(), a, control.Stats, control.Request{NIC: args[0]}), func(row func(...string), all []control.Statistic) {
				row("STATISTIC", "VALUE")
				for _, s := range all {
					row(s.Name, strconv.FormatUint(s.Value, 10))
				}
			})
		},
	}
}

// change sends a command, and says in a line what came of it.
func (a *app) change(cmd *cobra.Command, command string, req control.Request, what func(supervisor.Status) string) error {
	return show(a, call[supervisor.Status](cmd.Context(), a, command, req), func(row func(...string), all []supervisor.Status) {
		for _, s := range all {
			done := what(s)
			if s.Reason != "" {
				done += "; service is " + string(s.Service) + ": " + s.Reason
			}
			row(s.NIC + ": " + done)
		}
	})
}

func saying(text string) func(supervisor.Status) string {
	return func(supervisor.Status) string { return text }
}

func (a *app) setCommand() *cobra.Command {
	return &cobra.Command{
		Use: "set NIC key=value...", Short: "Change settings and pin them", Args: wants(2, -1),
		Long: "Change settings, all or none. Keys are as 'nicwarden get' shows them, or as 'ethtool -K' takes them:\n" +
			"rx, tx, sg, tso, gso, gro, lro and so on.\n\nThey stay pinned until 'nicwarden unset'.",
		Example:           "  nicwarden set eth0 mtu=9000 tso=off ring.rx=4096",
		ValidArgsFunction: a.completeKeys(func(s supervisor.Setting) bool { return s.Possible != "" }, "="),
		RunE: func(cmd *cobra.Command, args []string) error {
			values := map[string]string{}
			for _, arg := range args[1:] {
				key, value, ok := strings.Cut(arg, "=")
				if !ok || key == "" {
					return usageError(fmt.Sprintf("%q is not of the form key=value, such as mtu=9000", arg))
				}
				if old, twice := values[key]; twice && old != value {
					return usageError(fmt.Sprintf("%s is given twice; give a list as one value, with commas", key))
				}
				values[key] = value
			}
			return a.change(cmd, control.Set, control.Request{NIC: args[0], Values: values}, saying("pinned "+strings.Join(args[1:], " ")))
		},
	}
}

func (a *app) unsetCommand() *cobra.Command {
	return &cobra.Command{
		Use: "unset NIC key...", Short: "Unpin settings, or give up missing ones", Args: wants(2, -1),
		ValidArgsFunction: a.completeKeys(func(s supervisor.Setting) bool { return s.Pinned != "" || s.Source == "missing" }, ""),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.change(cmd, control.Unset, control.Request{NIC: args[0], Keys: args[1:]},
				saying("unpinned "+strings.Join(args[1:], " ")+"; the device was not changed"))
		},
	}
}

func (a *app) resetCommand() *cobra.Command {
	var rung nic.Rung
	cmd := &cobra.Command{
		Use: "reset NIC", Short: "Reset a NIC now, and put its settings back", Args: wants(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.change(cmd, control.Reset, control.Request{NIC: args[0], Rung: rung}, saying("reset, and back in service"))
		},
	}
	cmd.Flags().Var(config.Rung{Value: &rung}, "rung", fmt.Sprintf("the kind of reset to try first, one of %v", nic.Ladder()))
	rungs := rungNames(nic.Ladder())
	_ = cmd.RegisterFlagCompletionFunc("rung", cobra.FixedCompletions(rungs, cobra.ShellCompDirectiveNoFileComp)) // The flag exists.
	return cmd
}
