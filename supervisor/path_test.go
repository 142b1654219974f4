package supervisor

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

func pause(length time.Duration, ports ...*port) {
	for _, silent := range []bool{true, false} {
		for _, p := range ports {
			p.Silence(silent)
		}
		if silent {
			time.Sleep(length)
		}
	}
}

func TestAPauseOfTheNetworkIsOnlyReported(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		for _, length := range []time.Duration{500, 2000, 10000, 45000, 59000} {
			pause(length*time.Millisecond, w.ports[0])
			time.Sleep(5 * time.Second)
			want := "silent degraded restored"
			if length == 500 {
				want = ""
			}
			equal(t, fmt.Sprintf("history of %d ms", length), w.news(), want)
		}
		equal(t, "writes", w.did("reset", "drop", "apply"), "")
	})
}

func TestASwitchRebootIsOnlyReported(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.Silence(true)
		time.Sleep(40 * time.Second)
		contains(t, "reason", w.status("eth0").Reason, "reset only if this lasts 1m")
		eth0.PullCable(true)
		time.Sleep(35 * time.Second)
		eth0.PullCable(false)
		pause(50*time.Second, eth0) // for spanning tree
		equal(t, "history before it forwards", w.news(), "silent degraded down up")
		time.Sleep(3 * time.Second)
		equal(t, "history", w.news()+w.did("reset"), "restored")
	})
}

func TestALastingSilenceEarnsOneReset(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.Silence(true)
		time.Sleep(59 * time.Second)
		equal(t, "resets within the patience", w.did("reset"), "")
		time.Sleep(time.Hour)
		equal(t, "resets", w.rungs(), "link")
		h := w.take()
		equal(t, "history", classes(h), "silent degraded silent lost degraded")
		equal(t, "the network may be to blame", h[2].Evidence[ereports.Hearsay]+h[3].Evidence[ereports.Hearsay], "truetrue")
		tried, _ := w.proc.Maintain(t.Context(), "eth0")
		equal(t, "a maintenance reset", tried, false)

		eth0.Silence(false)
		time.Sleep(5 * time.Second)
		equal(t, "history", w.news(), "restored")
		for range 48 { // It then comes and goes for an hour.
			pause(70*time.Second, eth0)
			time.Sleep(5 * time.Second)
		}
		equal(t, "resets", w.rungs(), strings.TrimSpace(strings.Repeat("link ", 6)))
	})
}

func TestSilenceNeverClimbs(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.locked(func() { w.ports[0].resets = []resetFate{fails} })
		w.ports[0].Silence(true)
		time.Sleep(time.Hour)
		equal(t, "resets", w.rungs(), "link")
		equal(t, "service", w.status("eth0").Service, Degraded)
	})
}

func TestADeafNICThatShowsNothingIsCuredInTheEnd(t *testing.T) {
	inWorld(t, func(w *world) { w.policy.SilencePatience = 20 * time.Second }, func(t *testing.T, w *world) {
		w.ports[0].Silence(true)
		for range 2100 {
			time.Sleep(10 * time.Millisecond)
			w.ports[0].Silence(w.status("eth0").Resets == 0)
		}
		equal(t, "history", w.news(), "silent degraded silent lost restored")
	})
}

func TestAOneWayPath(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.locked(func() { w.ports[0].unheard = true })
		time.Sleep(time.Hour)
		contains(t, "reason", w.status("eth0").Reason, "one-way")
		equal(t, "history", w.news()+w.did("reset"), "silent degraded")
		equal(t, "a reset on request", w.proc.Reset(t.Context(), "eth0", ""), nil)
		equal(t, "does not hide it", w.news(), "lost degraded")
		w.locked(func() { w.ports[0].unheard = false })
		time.Sleep(3 * time.Second)
		equal(t, "history", w.news(), "restored")
	})
}

func TestABondMovesOffASilentMember(t *testing.T) {
	inWorld(t, activeBackup, func(t *testing.T, w *world) {
		w.ports[0].Silence(true)
		time.Sleep(1200 * time.Millisecond)
		equal(t, "moves", w.did("activate", "reset"), "activate:eth1")
		time.Sleep(50 * time.Second)
		equal(t, "later", w.did("activate", "reset"), "")
		equal(t, "history", w.news(), "silent degraded failover")
		time.Sleep(time.Hour)
		equal(t, "beyond the patience", w.did("activate", "reset"), "reset:eth0:link")
	}, "eth1")
}

func TestABondReturnsFromAMemberThatDoesNoBetter(t *testing.T) {
	inWorld(t, activeBackup, func(t *testing.T, w *world) {
		w.ports[1].Silence(true) // unseen, on standby
		for range 5 {
			pause(2*time.Second, w.ports[0])
			time.Sleep(8 * time.Second)
		}
		equal(t, "moves", w.did("activate", "reset"), "activate:eth1 activate:eth0")
		equal(t, "service", w.status("eth0").Service, OK)
	}, "eth1")
}

// stallWithNoLink leaves eth0 reset by link, and waiting for its carrier.
func stallWithNoLink(t *testing.T, w *world, cure nic.Rung) {
	w.ports[0].Configure("route/default", "on")
	w.ports[0].Break(sim.TransmitStall, cure)
	for w.status("eth0").Resets == 0 {
		time.Sleep(10 * time.Millisecond)
	}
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
