// Package daemon wires the supervisor, the stores, the diagnosis and the control
// socket into one process.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/internal/daemon/hook"
	"github.com/nicwarden/nicwarden/internal/daemon/telemetry"
	"github.com/nicwarden/nicwarden/internal/daemon/web"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/supervisor"
)

// Options are what Run needs.
type Options struct {
	StateDir, Socket string
	Version          string
	Config           config.Config
	// Source gives the config again at each signal on Reload.
	Source config.Source
	Reload <-chan os.Signal
	Log    *slog.Logger
	Level  *slog.LevelVar // of Log
}

// A daemon is the parts of a running one.
type daemon struct {
	Stores
	Options
	log        *slog.Logger
	supervisor *supervisor.Supervisor
	manager    *fma.Manager
	hooks      *hook.Runner
	finder     *finder
	started    time.Time
	telemetry  *telemetry.Telemetry
	site       site
	refusal    atomic.Pointer[string]   // of the last reload, if it failed
	warnings   atomic.Pointer[[]string] // about the config in force
}

// ErrRestart is a cause for the end of Run's context. It leaves driven NICs and
// their interfaces for the next daemon.
var ErrRestart = errors.New("restarting")

// Run runs the daemon until ctx ends.
func Run(ctx context.Context, o Options) error {
	if err := cmp.Or(checkPrivileges(!o.Config.Arms()), telemetry.CheckEnv()); err != nil {
		return err
	}
	beFrugal()
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return fmt.Errorf("/proc must be mounted: %w", err)
	}
	host, err := kernel.NewHost()
	if err != nil {
		return err
	}
	defer host.Close()
	f := &finder{host: host, boot: strings.TrimSpace(string(boot)), log: o.Log}
	if err := f.precheck(ctx, o.Config, o.StateDir); err != nil {
		return err
	}

	unlock, err := lockState(o.StateDir, o.Log)
	if err != nil {
		return err
	}
	defer unlock()
	listener, err := control.Listen(o.Socket)
	if err != nil {
		return err
	}
	defer listener.Close() //nolint:errcheck // The server closes it first, if it starts.
	d := &daemon{Options: o, log: o.Log, finder: f, hooks: hook.New(o.Log), started: time.Now()}
	if d.Stores, err = OpenStores(o.StateDir); err != nil {
		return err
	}
	defer d.Close(o.Log)

	d.supervisor = supervisor.New(supervisor.Config{Store: d.State, History: d, Logger: o.Log, Boot: f.boot})
	d.manager = fma.New(fma.Config{Store: d.State, Host: fleet{d}, Post: d.tell, Opened: d.hooks.Opened}, o.Config.Diagnosis)
	f.store, f.supervisor = d.State, d.supervisor
	if d.telemetry, err = telemetry.New(ctx, telemetry.Source{Vitals: d.supervisor.Vitals, Cases: d.manager.Cases, Trouble: d.trouble,
		History: d.History, Version: o.Version, Log: o.Log}); err != nil {
		return err
	}
	defer d.telemetry.Close()
	d.site.handler = web.New(web.Source{Supervisor: d.supervisor, History: d.History.Impatient(), Cases: d.manager.Cases,
		Trouble: func() []string { return append(d.trouble(), d.notices()...) }, Stuck: d.stuck, Metrics: d.telemetry.Metrics(), Version: o.Version})
	defer d.site.close()
	if err := d.use(o.Config); err != nil {
		return err
	}
	if err := f.start(ctx, o.Config); err != nil {
		f.close((*driven).Resumed) // The host is still set up for those.
		return err
	}
	defer f.close(func(*driven) bool { return errors.Is(context.Cause(ctx), ErrRestart) })
	d.stayResident(o.Config)

	d.noteWatched()
	server := control.NewServer(ctx, control.Daemon{Supervisor: d.supervisor, History: d.History.Impatient(), Manager: d.manager, Trouble: d.trouble,
		Notices: d.notices, Statistics: d.statistics, Hub: d.hub})
	server.ErrorLog = slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn)
	go func() { _ = server.Serve(listener) }() // It returns only at shutdown.
	o.Log.Info("running", "version", o.Version, "socket", o.Socket, "state", o.StateDir, "config", o.Config.Path)
	d.work(ctx)
	o.Log.Info("stopped")

	farewell, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if err := server.Shutdown(farewell); errors.Is(err, context.DeadlineExceeded) {
		return server.Close()
	}
	return nil
}

func (d *daemon) work(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	supervised := make(chan struct{})
	defer close(supervised)
	tasks.Go(func() { d.hooks.Run(supervised) })
	tasks.Go(func() { d.manager.Run(ctx) })
	tasks.Go(func() { d.watchHealth(ctx, supervised) })
	tasks.Go(func() { d.followConfig(ctx) })
	tasks.Go(func() { d.telemetry.Forward(ctx) })
	tasks.Go(func() { d.followLog(ctx) })
	tasks.Go(func() { d.recordWatching(ctx) })
	tasks.Go(func() { d.takeInventory(ctx) })
	tasks.Go(func() { shrinkAfterStart(ctx) })
	d.supervisor.Run(ctx)
}

// Post takes the supervisor's ereports.
func (d *daemon) Post(e ereports.Ereport) {
	d.History.Post(e)
	d.telemetry.Post(e)
	// A hook may page, or cut the power. If the loss outlasts the pause, it is posted again.
	if e.Class != ereports.ServiceLost || e.Evidence[ereports.WhilePaused] == "" {
		d.hooks.Post(e)
	}
	d.manager.Post(excused(e))
}

// tell takes the Manager's.
func (d *daemon) tell(e ereports.Ereport) {
	d.log.Warn(string(e.Class), "nic", e.NIC, "case", e.Evidence["case"], "detail", e.Detail)
	d.History.Post(e)
	d.telemetry.Post(e)
}

func (d *daemon) followLog(ctx context.Context) {
	var told time.Time
	err := d.finder.host.FollowLog(ctx, func() {
		if time.Since(told) > time.Minute {
			told = time.Now()
			d.log.Warn("the kernel overwrote lines of its log before they were read")
		}
	})
	if err != nil && ctx.Err() == nil {
		d.log.Warn("going on without the kernel log", "error", err)
	}
}
