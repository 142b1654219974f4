package incidents

import (
	"context"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A rig is the real supervisor, with its stores and simulated NICs.
type rig struct {
	*supervisor.Supervisor
	t       *testing.T
	log     *ereports.Log
	store   *state.Store
	observe bool
	nics    []nic.Device
	stop    func()
}

// supervise needs a fake clock. It returns once the NICs have settled.
func supervise(t *testing.T, observe bool, nics ...nic.Device) *rig {
	store, err := state.Open(filepath.Join(t.TempDir(), "state.db"))
	must(t, err)
	r := &rig{t: t, log: open(t, filepath.Join(t.TempDir(), "ereports.db")), store: store, observe: observe, nics: nics}
	t.Cleanup(func() {
		r.stop()
		must(t, store.Close())
	})
	r.start()
	time.Sleep(5 * time.Second)
	return r
}

func (r *rig) start() {
	r.Supervisor = supervisor.New(supervisor.Config{Store: r.store, History: r.log, Logger: slog.New(slog.DiscardHandler), Boot: "boot"})
	policy := supervisor.DefaultPolicy()
	policy.Observe = r.observe
	for _, n := range r.nics {
		r.Add(n, policy)
	}
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx) })
	r.stop = func() {
		cancel()
		running.Wait()
	}
}

// incidents lets what has begun take its course.
func (r *rig) incidents() []Incident {
	time.Sleep(20 * time.Second)
	var watches []ereports.Watch
	for _, n := range r.nics {
		id := n.Info().Identity
		watches = append(watches, ereports.Watch{NIC: id.Name, Address: id.Address, MAC: id.MAC})
	}
	r.log.Watching(watches)
	return list(r.t, r.log, ereports.Query{})
}

// Incidents go by the supervisor's words, and this holds the two together.
func TestWhatTheSupervisorPosts(t *testing.T) {
	for name, c := range map[string]struct {
		observe bool
		play    func(*supervisor.Supervisor, *sim.NIC)
		want    string
	}{
		"a stall":   {false, func(_ *supervisor.Supervisor, n *sim.NIC) { n.Break(sim.TransmitStall, nic.RungRebind) }, "sim0 outage restored rebind"},
		"a request": {false, func(s *supervisor.Supervisor, _ *sim.NIC) { _ = s.Reset(context.Background(), "sim0", "") }, "sim0 requested restored link"},
		"observed":  {true, func(_ *supervisor.Supervisor, n *sim.NIC) { n.Break(sim.TransmitStall, nic.RungLink) }, "sim0 outage lost"},
		"it passes": {true, func(_ *supervisor.Supervisor, n *sim.NIC) {
			n.Break(sim.TransmitStall, nic.RungLink)
			time.Sleep(5 * time.Second)
			n.Break(sim.None, "")
		}, "sim0 outage restored itself"},
		"it is set down": {true, func(_ *supervisor.Supervisor, n *sim.NIC) {
			n.Break(sim.TransmitStall, nic.RungLink)
			time.Sleep(5 * time.Second)
			n.Configure(nic.KeyAdmin, "down")
		}, "sim0 outage set_down"},
		"a request that fails": {false, func(s *supervisor.Supervisor, n *sim.NIC) {
			n.Break(sim.TransmitStall, "")
			_ = s.Reset(context.Background(), "sim0", "")
		}, "sim0 outage lost"},
		"a cure by someone else": {false, func(s *supervisor.Supervisor, n *sim.NIC) {
			n.Break(sim.TransmitStall, "")
			_ = s.Reset(context.Background(), "sim0", "") // It returns when every reset has failed.
			n.Break(sim.None, "")
		}, "sim0 outage restored;"},
		"a fault in a pause": {false, func(s *supervisor.Supervisor, n *sim.NIC) {
			_ = s.Pause(context.Background(), "sim0", 10*time.Second)
			n.Break(sim.TransmitStall, nic.RungLink)
		}, "sim0 outage restored link paused;"},
		"a pause in a recovery": {false, func(s *supervisor.Supervisor, n *sim.NIC) {
			n.Break(sim.TransmitStall, nic.RungRebind)
			time.Sleep(1200 * time.Millisecond)
			_ = s.Pause(context.Background(), "sim0", 5*time.Second)
		}, "sim0 outage restored rebind paused;"},
		"maintenance": {false, func(s *supervisor.Supervisor, n *sim.NIC) {
			n.Narrow(true)
			time.Sleep(5 * time.Second)
			_, _ = s.Maintain(context.Background(), "sim0")
		}, "sim0 degraded became_outage; sim0 requested "},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := sim.New("sim0")
				r := supervise(t, c.observe, n)
				c.play(r.Supervisor, n)
				if all := r.incidents(); !strings.HasPrefix(brief(all, false)+";", c.want) || all[0].Observed != c.observe || all[0].Interrupted {
					t.Errorf("got %q, want %q", brief(all, false), c.want)
				}
			})
		})
	}
}

// A quirky NIC does what the simulated one does not.
type quirky struct {
	*sim.NIC
	shares    *sim.NIC    // is hit by the last rung too
	losesMTU  atomic.Bool // Apply leaves it out
	recovered atomic.Bool // its driver takes the interface away to recover it
}

func (q *quirky) Info() nic.Info {
	info := q.NIC.Info()
	info.Rungs[len(info.Rungs)-1].Hits = []nic.Identity{q.shares.Info().Identity}
	return info
}

func (q *quirky) Reset(ctx context.Context, o nic.Offer) error {
	if len(o.Hits) > 0 {
		_ = q.shares.Reset(ctx, o)
	}
	return q.NIC.Reset(ctx, o)
}

func (q *quirky) Apply(ctx context.Context, want nic.Settings) error {
	if q.losesMTU.Load() {
		want = maps.Clone(want)
		delete(want, nic.KeyMTU)
	}
	return q.NIC.Apply(ctx, want)
}

func (q *quirky) Sample(ctx context.Context) (nic.Sample, error) {
	s, err := q.NIC.Sample(ctx)
	if q.recovered.Load() {
		s.Grace, s.Withdrawn = time.Minute, !s.Up
	}
	return s, err
}

func TestWhatAStoryMakesOfTheSupervisorsWords(t *testing.T) {
	for name, c := range map[string]struct {
		play       func(*rig, *quirky)
		want, says string
	}{
		"a request that hits another": {func(r *rig, _ *quirky) {
			must(r.t, r.Reset(r.t.Context(), "a", nic.RungRemove))
		}, "a requested restored remove & b requested restored remove of a", "the reset was asked for"},
		"a setting is lost": {func(_ *rig, q *quirky) {
			q.losesMTU.Store(true)
			q.Break(sim.TransmitStall, nic.RungRebind)
			time.Sleep(time.Minute)
		}, "a outage degraded rebind", "'nicwarden unset'"},
		"paused while lost": {func(r *rig, q *quirky) {
			q.Break(sim.TransmitStall, "")
			time.Sleep(1200 * time.Millisecond)
			must(r.t, r.Pause(r.t.Context(), "a", time.Hour))
		}, "a outage lost paused", "'nicwarden resume'"},
		"a restart in a recovery": {func(r *rig, q *quirky) {
			q.Break(sim.TransmitStall, nic.RungRebind)
			time.Sleep(1200 * time.Millisecond)
			r.stop()
			r.start()
		}, "a outage restored", "The daemon was stopped"},
		"the driver recovers it": {func(r *rig, q *quirky) {
			q.recovered.Store(true)
			_ = q.NIC.Reset(r.t.Context(), nic.Offer{Rung: nic.RungRebind})
			time.Sleep(20 * time.Second)
			_ = q.Revive(r.t.Context())
		}, "a outage restored " + ByDriver, "by its driver's own recovery"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				q := &quirky{NIC: sim.New("a"), shares: sim.New("b")}
				q.Configure(nic.KeyMTU, "1400")
				r := supervise(t, false, q, q.shares)
				c.play(r, q)
				all := r.incidents()
				if got := brief(all, false); !strings.HasPrefix(got, c.want) {
					t.Fatalf("got %q, want %q", got, c.want)
				}
				s, err := tell(r.log, all[0].ID.String())
				must(t, err)
				s.Advise(nil)
				if text := strings.Join(slices.Concat(s.Ending(), s.Advice), " "); !strings.Contains(text, c.says) {
					t.Errorf("%q is not in: %s", c.says, text)
				}
			})
		})
	}
}

func TestWhatTheManagerPostsOfAMissingNIC(t *testing.T) {
	log := open(t, filepath.Join(t.TempDir(), "ereports.db"))
	store, err := state.Open(filepath.Join(t.TempDir(), "state.db"))
	must(t, err)
	defer store.Close() //nolint:errcheck // Nothing reads it again.
	m := fma.New(fma.Config{Store: store, Post: log.Post, Opened: func(fma.Case) {}}, fma.DefaultPolicy())
	for _, name := range []string{"a", "b", "c", "c"} {
		m.Missing(ereports.Ereport{Time: time.Now(), Class: ereports.DeviceProbeFailed, ENA: ereports.NewENA(), NIC: name, Address: "bus/" + name, MAC: "mac/" + name})
	}
	m.Found("bus/a")
	_, err = m.Close(t.Context(), "b", fma.Acquitted)
	must(t, err)
	if got := brief(list(t, log, ereports.Query{}), false); got != "a missing restored; b missing dismissed; c missing lost" {
		t.Errorf("got %q", got)
	}
	if s, err := log.Summarise(ereports.Query{}); err != nil || len(s) != 3 || s[0].Ongoing || !s[2].Ongoing || s[2].Outages != 1 {
		t.Errorf("got %+v, %v", s, err)
	}
}
