package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/internal/daemon/schedule"
	"github.com/nicwarden/nicwarden/supervisor"
)

// runJobs runs the scheduled jobs until ctx ends.
func (d *daemon) runJobs(ctx context.Context, c config.Config) {
	schedule.Run(ctx,
		schedule.Job{Spec: c.Prune, Do: func(ctx context.Context) { d.prune(ctx, c) }},
		schedule.Job{Spec: c.Audit, Do: func(ctx context.Context) { d.audit(ctx, c.AuditMends) }},
		schedule.Job{Spec: c.Maintenance, Window: c.Window, Do: d.maintain})
}

// jobsOf is equal for configs under which runJobs does the same.
func jobsOf(c config.Config) string {
	text := func(s schedule.Spec) string {
		text, _ := s.MarshalText() // It cannot fail.
		return string(text)
	}
	return fmt.Sprintln(text(c.Prune), c.KeepFor, c.KeepBytes, text(c.Audit), c.AuditMends, text(c.Maintenance), c.Window)
}

func (d *daemon) prune(ctx context.Context, c config.Config) {
	if _, whole := d.State.Notes(); !whole {
		return // Nothing says yet which cases are open.
	}
	r := ereports.Retention{Bytes: c.KeepBytes}
	if c.KeepFor > 0 {
		// A clock that leaps ahead must not age the history.
		now := d.started.Add(time.Since(d.started)).Round(0)
		if wall := time.Now().Round(0); wall.Before(now) {
			now = wall
		}
		r.Before = now.Add(-c.KeepFor)
	}
	for _, open := range d.manager.Cases() {
		if open.State == fma.Open {
			r.Keep = append(r.Keep, open.ENAs()...)
		}
	}
	if n, err := d.History.Prune(ctx, r); err != nil && ctx.Err() == nil {
		d.log.Warn("pruning the history", "error", err)
	} else if n > 0 {
		d.log.Info("pruned the history", "ereports", n)
	}
}

func (d *daemon) audit(ctx context.Context, mend bool) {
	for _, v := range d.supervisor.Vitals() {
		if err := d.supervisor.Audit(ctx, v.Key(), mend); err != nil && !errors.Is(err, supervisor.ErrBusy) && ctx.Err() == nil {
			d.log.Warn("auditing the pinned settings", "nic", v.Name, "error", err)
		}
	}
}

// maintain resets each degraded NIC once in a window, and one at a time.
func (d *daemon) maintain(window context.Context) {
	done := map[string]bool{}
	for tick := time.Tick(2 * time.Second); ; {
		for _, v := range d.supervisor.Vitals() {
			if done[v.Key()] || window.Err() != nil {
				continue
			}
			tried, err := d.supervisor.Maintain(window, v.Key())
			done[v.Key()] = tried
			if err != nil && window.Err() == nil {
				d.log.Warn("the scheduled reset of a degraded NIC failed", "nic", v.Name, "error", err)
			}
		}
		select {
		case <-window.Done():
			return
		case <-tick:
		}
	}
}
