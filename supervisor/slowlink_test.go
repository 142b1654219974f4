package supervisor

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/loss"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

// stallWithNoLink leaves eth0 reset by link, and waiting for its carrier.
func stallWithNoLink(t *testing.T, w *world, cure nic.Rung) {
	w.ports[0].Configure("route/default", "on")
	w.ports[0].Break(sim.TransmitStall, cure)
	w.untilReset()
	w.ports[0].PullCable(true)
	time.Sleep(28 * time.Second)
	s := w.status("eth0")
	contains(t, "reason", s.Reason, "waits for its link")
	equal(t, "lost, but neither dropping nor stranded", s.Service == Lost && !s.DropMode && !s.Stranded, true)
	equal(t, "resets", w.rungs(), "link")
}

func TestASlowLinkGetsOneRung(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		stallWithNoLink(t, w, nic.RungLink)
		w.ports[0].PullCable(false)
		time.Sleep(time.Minute)
		h := w.take()
		equal(t, "history", classes(h)+w.did("reset"), "stall lost lost restored")
		equal(t, "no case", h[2].Evidence[ereports.Hearsay], "true")
		outage, _ := time.ParseDuration(h[3].Evidence[ereports.OutageMS] + "ms")
		equal(t, "one incident, to the link's return", h[3].ENA == h[0].ENA && h[3].Evidence["rungs"] == "link" && outage > 28*time.Second, true)
		equal(t, "the route", w.ports[0].value("route/default"), "on")
	})
}

// An asked device counts its queries.
type asked struct {
	handle
	queries *atomic.Int64
}

func (a asked) Query(ctx context.Context, detail bool) (nic.Answer, error) {
	a.queries.Add(1)
	return a.handle.Query(ctx, detail)
}

// On mlx5 each query is a firmware command.
func TestATrainingLinkIsSeldomAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		w.start()
		defer w.stop()
		eth0, queries := &port{NIC: sim.New("eth0"), name: "eth0", info: func(*nic.Info) {}}, new(atomic.Int64)
		w.locked(func() { w.ports = []*port{eth0} })
		w.proc.Add(asked{handle{eth0, w.proc}, queries}, w.policy)
		time.Sleep(5 * time.Second)
		eth0.Break(sim.TransmitStall, nic.RungLink)
		w.untilReset()
		eth0.PullCable(true)
		queries.Store(0)
		time.Sleep(30 * time.Second)
		contains(t, "reason", w.status("eth0").Reason, "waits for its link")
		if n := queries.Load(); n == 0 || n > 70 {
			t.Errorf("%d queries in 30 s", n)
		}
	})
}

func TestWhileTheLinkIsAwaited(t *testing.T) {
	for name, c := range map[string]struct {
		cure      nic.Rung
		meanwhile func(*testing.T, *world)
		rungs     string
		route     string
	}{
		"an hour passes":          {nic.RungLink, func(*testing.T, *world) { time.Sleep(time.Hour) }, "", "on"},
		"the fault was not cured": {nic.RungRebind, func(*testing.T, *world) {}, "rebind", "on"},
		"the device dies":         {nic.RungLink, func(_ *testing.T, w *world) { w.ports[0].Break(sim.FallenOffBus, nic.RungRemove) }, "remove", "on"},
		"its driver gives it up":  {nic.RungLink, func(_ *testing.T, w *world) { w.ports[0].Say(firmwareLine) }, "remove", "on"},
		"the daemon is killed":    {nic.RungLink, func(_ *testing.T, w *world) { w.kill(); w.start() }, "", "on"},
		"the route is deleted":    {nic.RungLink, func(_ *testing.T, w *world) { w.ports[0].Configure("route/default", "") }, "", ""},
		"an operator asks for more": {nic.RungLink, func(t *testing.T, w *world) {
			contains(t, "the answer", fmt.Sprint(w.proc.Reset(t.Context(), "eth0", nic.RungFunction)), "waits for its link")
		}, "function", "on"},
		"an operator sets it down": {nic.RungLink, func(_ *testing.T, w *world) { w.ports[0].Configure(nic.KeyAdmin, "down") }, "", "on"},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, nil, func(t *testing.T, w *world) {
				stallWithNoLink(t, w, c.cure)
				c.meanwhile(t, w)
				time.Sleep(time.Minute)
				w.ports[0].PullCable(false)
				time.Sleep(time.Minute)
				equal(t, "further resets", w.rungs(), c.rungs)
				equal(t, "service", w.status("eth0").Service, OK)
				equal(t, "the route", w.ports[0].value("route/default"), c.route)
				h := w.take()
				equal(t, "one incident", h[len(h)-1].ENA, h[0].ENA)
			})
		})
	}
}

func TestAnInterfaceThatStaysDownHasFailedItsRung(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.locked(func() { w.ports[0].refuses = nic.KeyAdmin })
		w.ports[0].Break(sim.TransmitStall, nic.RungLink)
		time.Sleep(15 * time.Second)
		equal(t, "resets", w.rungs(), "link rebind")
	})
}

func TestALinkThatWentWithTheFaultIsAwaitedOnlySoLong(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.ports[0].Say(nic.Report{Class: string(ereports.DeviceInvalidState), Remedy: nic.RungRebind})
		for range 900 {
			w.ports[0].PullCable(w.status("eth0").Resets < 2)
			time.Sleep(100 * time.Millisecond)
		}
		equal(t, "resets", w.rungs(), "rebind function")
		equal(t, "service", w.status("eth0").Service, OK)
	})
}

func TestACablePulledNearAFaultCostsOnePass(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.ports[0].PullCable(true)
		w.ports[0].Say(nic.Report{Class: string(ereports.DeviceInvalidState), Remedy: nic.RungRebind})
		time.Sleep(100 * time.Second)
		w.kill() // The next daemon must know why the link is missing.
		w.start()
		time.Sleep(time.Hour)
		equal(t, "resets", w.rungs(), "rebind function function remove")
		w.ports[0].PullCable(false)
		time.Sleep(time.Second)
		equal(t, "service", w.status("eth0").Service, OK)
	})
}

func TestALinkThatNeedsASettingGetsIt(t *testing.T) {
	inWorld(t, func(w *world) { w.ports[0].Configure("autoneg", "off") }, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.Break(sim.TransmitStall, nic.RungLink)
		w.untilReset()
		eth0.Configure("autoneg", "on") // as a driver that forgets it would
		for range 120 {
			eth0.PullCable(eth0.value("autoneg") != "off")
			time.Sleep(100 * time.Millisecond)
		}
		equal(t, "resets", w.rungs(), "link")
		equal(t, "service", w.status("eth0").Service, OK)
	})
}

func TestALongLinkTimeoutStillExcusesTheWait(t *testing.T) {
	for _, pulled := range []time.Duration{0, time.Second} { // in the replay, and in the check
		inWorld(t, func(w *world) { w.policy.LinkTimeout = time.Minute }, func(t *testing.T, w *world) {
			w.ports[0].Break(sim.TransmitStall, nic.RungRebind)
			w.untilReset()
			time.Sleep(pulled)
			w.ports[0].PullCable(true)
			time.Sleep(15 * time.Second)
			h := w.take()
			equal(t, "history", classes(h)+" "+h[len(h)-1].Evidence[ereports.Hearsay], "stall lost lost true")
		})
	}
}

func TestNoMemberIsResetWhileAnotherTrains(t *testing.T) {
	inWorld(t, bonded, func(t *testing.T, w *world) {
		stallWithNoLink(t, w, nic.RungLink)
		contains(t, "the answer", fmt.Sprint(w.proc.Reset(t.Context(), "eth1", "")), "also in bond0")
		time.Sleep(time.Minute)
		equal(t, "once that must be a cable", w.proc.Reset(t.Context(), "eth1", ""), nil)
	}, "eth1")
}

func manySettings(applyTakes time.Duration) func(*world) {
	return func(w *world) {
		for i := range loss.ManySettings {
			w.ports[0].Configure(fmt.Sprint("route/", i), "on")
		}
		w.ports[0].applyTakes = applyTakes
	}
}

func TestALongReplayIsNotTheDevicesFault(t *testing.T) {
	inWorld(t, manySettings(40*time.Second), func(t *testing.T, w *world) {
		w.ports[0].Break(sim.TransmitStall, nic.RungLink)
		time.Sleep(2 * time.Minute)
		h := w.take()
		equal(t, "history", classes(h), "stall lost lost restored")
		count, _ := strconv.Atoi(h[1].Evidence[loss.Settings])
		equal(t, "the loss counts the settings", count >= loss.ManySettings, true)
		contains(t, "the reason", h[2].Detail, "still being put back")
		equal(t, "no case", h[2].Evidence[ereports.Hearsay], "true")
	})
}

func TestALongReplayIsExcusedOnALaterRungToo(t *testing.T) {
	inWorld(t, manySettings(15*time.Second), func(t *testing.T, w *world) {
		w.ports[0].Say(nic.Report{Class: string(ereports.DeviceInvalidState), Remedy: nic.RungRebind})
		for range 1500 {
			w.ports[0].PullCable(w.status("eth0").Resets < 2)
			time.Sleep(100 * time.Millisecond)
		}
		var excused []string
		for _, e := range w.take() {
			if strings.Contains(e.Detail, "being put back") {
				excused = append(excused, e.Evidence[ereports.Hearsay])
			}
		}
		equal(t, "each replay is excused", strings.Join(excused, " "), "true true")
	})
}

func TestTheWaitForALinkIsNotToldAsALongReplay(t *testing.T) {
	inWorld(t, manySettings(2*time.Second), func(t *testing.T, w *world) {
		stallWithNoLink(t, w, nic.RungLink)
		for _, e := range w.take() {
			equal(t, e.Detail, strings.Contains(e.Detail, "being put back"), false)
		}
	})
}
