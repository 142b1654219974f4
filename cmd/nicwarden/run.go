package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/internal/control"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A limit is a flag for a duration, with the range that makes sense for it.
type limit struct {
	name        string
	value       *time.Duration
	least, most time.Duration
	help        string
}

func limits(p *supervisor.Policy) []limit {
	w := &p.Watchdog
	const ms = time.Millisecond
	return []limit{
		{"sample-interval", &w.Interval, 10 * ms, 10 * time.Second, "time between samples"},
		{"tx-stall", &w.TxStall, 100 * ms, time.Hour, "how long firm evidence of a transmit stall or bus fault must last"},
		{"rx-stall", &w.RxStall, 100 * ms, time.Hour, "how long a steady flow and all neighbours must be silent"},
		{"indirect-stall", &w.Indirect, 500 * ms, time.Hour, "how long weaker evidence of a stall must last"},
		{"command-timeout", &w.Command, time.Second, time.Hour, "deadline of a request to the device"},
		{"driver-grace", &w.Grace, time.Second, time.Hour, "time allowed for a driver's own recovery"},
		{"probe-interval", &w.Probe, 0, time.Hour, "time between routine test frames; 0 sends them only after a reset"},
		{"link-timeout", &p.LinkTimeout, time.Second, time.Hour, "how long the link may take to return after a reset"},
	}
}

func (a *app) runCommand() *cobra.Command {
	policy := supervisor.DefaultPolicy()
	var level slog.Level
	cmd := &cobra.Command{
		Use:   "run [NIC...]",
		Short: "Run the daemon",
		Long: "Run the daemon. NICs named by interface name, MAC or PCI address are recovered.\n" +
			"With none named, every physical NIC is watched and nothing is changed.",
		RunE: func(cmd *cobra.Command, names []string) error {
			for _, l := range limits(&policy) {
				if *l.value < l.least || *l.value > l.most {
					return usageError(fmt.Sprintf("--%s is %v; use a time from %v to %v", l.name, *l.value, l.least, l.most))
				}
			}
			policy.Observe = policy.Observe || len(names) == 0
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, syscall.SIGINT)
			defer stop()
			// Losing the terminal or the log's reader is what an outage looks like.
			signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
			logs := newLogWriter(a.stderr)
			defer logs.close()
			return a.run(ctx, names, policy, newLogger(logs, a.json, level))
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&policy.Observe, "observe", false, "report what would be done, and write nothing to the device")
	flags.Var(rungFlag{&policy.Highest}, "highest-rung", "the harshest reset allowed")
	flags.TextVar(&level, "log-level", slog.LevelInfo, "the least `level` that is logged: debug, info, warn or error")
	for _, l := range limits(&policy) {
		flags.DurationVar(l.value, l.name, *l.value, l.help)
	}
	return cmd
}

func (a *app) run(ctx context.Context, names []string, policy supervisor.Policy, log *slog.Logger) error {
	if err := checkPrivileges(policy.Observe); err != nil {
		return err
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return fmt.Errorf("/proc must be mounted: %w", err)
	}
	host, err := kernel.NewHost()
	if err != nil {
		return err
	}
	defer host.Close()
	f := &finder{host: host, policy: policy, boot: strings.TrimSpace(string(boot)), log: log}
	if err := f.precheck(ctx, names, a.stateDir); err != nil {
		return err
	}

	unlock, err := lockState(a.stateDir, log)
	if err != nil {
		return err
	}
	defer unlock()
	listener, err := control.Listen(a.socket)
	if err != nil {
		return err
	}
	defer listener.Close() //nolint:errcheck // The server closes it first, if it starts.
	st, err := openStores(a.stateDir)
	if err != nil {
		return err
	}
	defer st.close(log)

	f.store = st.state
	f.supervisor = supervisor.New(supervisor.Config{Store: st.state, History: st.history, Logger: log, Boot: f.boot})
	defer f.close()
	if err := f.add(ctx, names); err != nil {
		return err
	}
	if err := stayResident(); err != nil {
		log.Warn("the program could be paged out to a disk behind the NIC", "error", err)
	}

	server := control.NewServer(control.Daemon{Supervisor: f.supervisor, History: st.history, Trouble: st.trouble})
	server.ErrorLog = slog.NewLogLogger(log.Handler(), slog.LevelWarn)
	go func() { _ = server.Serve(listener) }() // It returns only at shutdown.
	go st.logTrouble(ctx, log)
	if len(names) == 0 {
		go f.followHotplug(ctx)
	}
	log.Info("running", "version", version(), "socket", a.socket, "state", a.stateDir)
	f.supervisor.Run(ctx)
	log.Info("stopped")

	farewell, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if err := server.Shutdown(farewell); errors.Is(err, context.DeadlineExceeded) {
		return server.Close()
	}
	return nil
}
