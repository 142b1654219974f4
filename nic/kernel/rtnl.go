package kernel

import (
	"context"
	"time"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// lockStuck reports whether the RTNL lock has been unavailable for that long.
func (d *device) lockStuck(ctx context.Context, patience time.Duration) bool {
	wait := d.lockWait.Load()
	if wait == nil {
		wait = &lockWait{began: time.Now(), done: make(chan struct{})}
		d.lockWait.Store(wait)
		go func() {
			defer close(wait.done)
			defer d.lockWait.Store(nil)
			if c, err := nl.Dial(context.WithoutCancel(ctx)); err == nil {
				const loopback = 1
				_, _ = c.Link(loopback)
				c.Close()
			}
		}()
	}
	select {
	case <-wait.done:
		return false
	case <-ctx.Done():
	case <-time.After(patience - time.Since(wait.began)):
	}
	return true
}

type lockWait struct {
	began time.Time
	done  chan struct{}
}
