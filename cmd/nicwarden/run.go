package main

import (
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/internal/config"
	"github.com/nicwarden/nicwarden/internal/daemon"
)

func (a *app) runCommand() *cobra.Command {
	c := config.Default()
	cmd := &cobra.Command{
		Use:   "run [NIC...]",
		Short: "Run the daemon",
		Long: "Run the daemon. NICs named by interface name, MAC or PCI address are recovered.\n" +
			"With none named, every physical NIC is watched and nothing is changed.",
		RunE: func(cmd *cobra.Command, names []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, syscall.SIGINT)
			defer stop()
			// Losing the terminal or the log's reader is what an outage looks like.
			signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
			logs := newLogWriter(a.stderr)
			defer logs.close()
			return daemon.Run(ctx, daemon.Options{StateDir: a.stateDir, Socket: a.socket, Version: version(),
				Names: names, Config: c, Log: newLogger(logs, a.json, c.LogLevel)})
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().AddFlagSet(c.Flags())
	return cmd
}
