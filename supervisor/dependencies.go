package supervisor

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/nic"
)

// A dependencyTracker is a device that knows what depends on it, and who manages it.
type dependencyTracker interface {
	// Capture is Settings of ScopeHost, just before a reset. It ends by itself if the host is stuck.
	Capture(ctx context.Context) (nic.Snapshot, error)
	// HandBack asks the owners of settings to bring them back, and waits a while.
	// It returns the keys of those that they have replaced with others, and
	// when their addresses were back, if they were.
	HandBack(ctx context.Context, want nic.Settings) (replaced []string, addressed time.Time)
	// Review describes missing settings, with how to get them back. It also returns the
	// keys of those that nobody needs any more, and of those that no replay may put back.
	Review(ctx context.Context, missing nic.Settings) (stillMissing, lapsed, final []string)
	// Restored names the other programs' sockets that Apply has touched since the last call.
	Restored() []string
	LeaveSockets(leave bool)
}

func (d *device) capture(ctx context.Context) (nic.Snapshot, error) {
	if d.tracker == nil {
		return deadline.Call(ctx, &d.slots.capture, d.allow(d.timeout/optionalDivisor), d.settings(nic.ScopeHost))
	}
	limit := d.scaled(applyFactor * d.timeout)
	if d.size == 0 { // Without this reading, the reset would lose everything.
		limit = firstReadFactor * d.timeout
	}
	return deadline.Call(ctx, &d.slots.capture, d.allow(limit), d.tracker.Capture)
}

type review struct{ stillMissing, lapsed, final []string }

// review falls back on the bare keys.
func (d *device) review(ctx context.Context, missing nic.Settings) review {
	if d.tracker != nil {
		r, err := deadline.Call(ctx, &d.slots.review, d.allow(d.scaled(d.timeout)), func(ctx context.Context) (r review, _ error) {
			r.stillMissing, r.lapsed, r.final = d.tracker.Review(ctx, missing)
			return r, nil
		})
		if err == nil {
			return r
		}
	}
	return review{stillMissing: abridge(slices.Sorted(maps.Keys(missing)))}
}

func (d *device) restored() []string {
	if d.tracker == nil {
		return nil
	}
	return d.tracker.Restored()
}

// ours returns the settings that are no other program's to bring back.
func (m *machine) ours(want nic.Settings) nic.Settings {
	if m.dev.tracker != nil {
		want = maps.Clone(want)
		maps.DeleteFunc(want, func(_ string, s nic.Setting) bool { return s.Owner != "" })
	}
	return want
}

// handBack lets the owners of settings go first. It returns what is still wanted
// after that, and when the wait for them stopped costing service.
func (m *machine) handBack(ctx context.Context, want nic.Settings) (nic.Settings, time.Time) {
	type result struct {
		replaced  []string
		addressed time.Time
	}
	r, _ := deadline.Call(ctx, &m.dev.slots.handBack, m.dev.allow(handBackLimit), func(ctx context.Context) (r result, _ error) {
		r.replaced, r.addressed = m.dev.tracker.HandBack(ctx, want)
		return r, nil
	})
	return without(want, r.replaced), cmp.Or(r.addressed, time.Now())
}

func without(all nic.Settings, keys []string) nic.Settings {
	if len(keys) > 0 {
		all = maps.Clone(all)
	}
	for _, key := range keys {
		delete(all, key)
	}
	return all
}
