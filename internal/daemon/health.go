package daemon

import (
	"context"
	"fmt"
	"slices"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// trouble lists the daemon's own problems.
func (d *daemon) trouble() []string {
	trouble := slices.Concat(d.State.Trouble(), d.History.Trouble(), d.finder.trouble())
	if refusal := d.refusal.Load(); refusal != nil {
		trouble = append(trouble, *refusal)
	}
	for _, v := range d.supervisor.Vitals() {
		if v.BadPins != "" {
			trouble = append(trouble, fmt.Sprintf("some configured pins of %s are ignored: %s", v.Name, v.BadPins))
		}
		if v.Stuck {
			trouble = append(trouble, fmt.Sprintf("the supervision of %s has stopped; restart the daemon", v.Name))
		}
	}
	return trouble
}

// notices are about the config in force. It is valid and may be meant, so they raise no alarm.
func (d *daemon) notices() []string { return *d.warnings.Load() }

// stuck names the NICs whose loops do not turn.
func (d *daemon) stuck() (names []string) {
	for _, v := range d.supervisor.Vitals() {
		if v.Stuck {
			names = append(names, v.Name)
		}
	}
	return names
}

// watchHealth logs each problem when it appears, and talks to systemd, until
// the last reset in hand has ended.
func (d *daemon) watchHealth(ctx context.Context, supervised <-chan struct{}) {
	notify := func(state string) { _, _ = systemd.SdNotify(false, state) } // Without systemd it does nothing.
	every := housekeepingEvery
	limit, _ := systemd.SdWatchdogEnabled(false)
	if limit > 0 {
		every = min(every, limit/3)
	}
	notify(systemd.SdNotifyReady)
	var told []string
	for stopping := ctx.Done(); ; {
		if limit > 0 && d.stuck() == nil {
			notify(systemd.SdNotifyWatchdog)
		}
		now := d.trouble()
		for _, text := range now {
			if !slices.Contains(told, text) {
				d.log.Warn(text)
			}
		}
		if len(now) == 0 && len(told) > 0 {
			d.log.Info("the daemon's trouble has passed")
		}
		told = now
		select {
		case <-supervised:
			return
		case <-stopping:
			notify(systemd.SdNotifyStopping)
			stopping = nil
		case <-afterAligned(every):
		}
	}
}
