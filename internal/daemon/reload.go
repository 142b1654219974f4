package daemon

import (
	"context"
	"log/slog"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
)

const hotplugEvery = 2 * time.Second

// followConfig runs what depends on the config, and loads that again on request.
func (d *daemon) followConfig(ctx context.Context) {
	c := d.Config
	d.Source.Path = c.Path // A file that goes missing must not disarm the host.
	stopJobs := d.startJobs(ctx, c)
	for {
		select {
		case <-ctx.Done():
			stopJobs()
			return
		case <-afterAligned(hotplugEvery):
			d.finder.rescan(ctx, c)
		case <-d.Reload:
			next, err := d.reload(ctx)
			if err != nil {
				d.refusal.Store(new("the reload was refused, and the earlier config stays in force: " + strings.ReplaceAll(err.Error(), "\n", "; ")))
				d.log.Error("the reload was refused", "error", err)
				continue
			}
			d.refusal.Store(nil)
			if jobsOf(next) != jobsOf(c) { // Else an open window would start again.
				stopJobs()
				stopJobs = d.startJobs(ctx, next)
			}
			c = next
			d.log.Info("reloaded", "config", c.Path)
		}
	}
}

func (d *daemon) startJobs(ctx context.Context, c config.Config) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		d.runJobs(ctx, c)
	}()
	return func() { cancel(); <-done }
}

// reload changes nothing unless all of the new config can be used.
func (d *daemon) reload(ctx context.Context) (config.Config, error) {
	c, err := d.Source.Load()
	if err != nil {
		return c, err
	}
	d.Source.Path = c.Path
	p := d.finder.plan(ctx, c)
	for _, check := range []func() error{
		func() error { return p.listErr },
		func() error { return checkPrivileges(!c.Arms()) },
		func() error { return d.finder.checkPins(p) },
		func() error { return d.use(c) },
	} {
		if err := check(); err != nil {
			return c, err
		}
	}
	if startsItself(c) {
		d.stayResident(c)
	}
	if len(c.Drives)+len(p.driven) > 0 {
		_ = d.finder.drive(ctx, c) // Those of the command line are driven already.
		p = d.finder.plan(ctx, c)
	}
	d.finder.follow(ctx, p, true)
	return c, nil
}

// use puts in force all but the NICs and the schedules.
func (d *daemon) use(c config.Config) error {
	commit, err := d.site.move(c.Listen, slog.NewLogLogger(d.log.Handler(), slog.LevelDebug))
	if err != nil {
		return err
	}
	err = control.Share(d.Socket, c.Group)
	commit(err == nil)
	if err != nil {
		return err
	}
	d.Level.Set(c.LogLevel)
	d.warnings.Store(new(c.Warnings()))
	for _, text := range d.notices() {
		d.log.Warn(text)
	}
	d.hooks.Use(c.Hook)
	d.manager.SetPolicy(c.Diagnosis)
	return nil
}
