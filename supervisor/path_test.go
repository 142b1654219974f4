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

func (w *world) pause(length time.Duration, ports ...*port) {
	for _, silent := range []bool{true, false} {
		for _, p := range ports {
			w.silence(p, silent)
		}
		if silent {
			time.Sleep(length)
		}
	}
}

func TestAPauseOfTheNetworkIsOnlyReported(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		for _, length := range []time.Duration{500, 2000, 10000, 45000, 59000} {
			w.pause(length*time.Millisecond, w.ports[0])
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
		w.silence(eth0, true)
		time.Sleep(40 * time.Second)
		contains(t, "reason", w.status("eth0").Reason, "reset only if this lasts 1m")
		eth0.PullCable(true)
		time.Sleep(35 * time.Second)
		eth0.PullCable(false)
		w.pause(50*time.Second, eth0) // for spanning tree
		equal(t, "history before it forwards", w.news(), "silent degraded down up")
		time.Sleep(3 * time.Second)
		equal(t, "history", w.news()+w.did("reset"), "restored")
	})
}

func TestALastingSilenceEarnsOneReset(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		w.silence(eth0, true)
		time.Sleep(59 * time.Second)
		equal(t, "resets within the patience", w.did("reset"), "")
		time.Sleep(time.Hour)
		equal(t, "resets", w.rungs(), "link")
		h := w.take()
		equal(t, "history", classes(h), "silent degraded silent lost degraded degraded")
		equal(t, "the network may be to blame", h[2].Evidence[ereports.Hearsay]+h[3].Evidence[ereports.Hearsay], "truetrue")
		tried, _ := w.proc.Maintain(t.Context(), "eth0")
		equal(t, "a maintenance reset", tried, false)

		w.silence(eth0, false)
		time.Sleep(5 * time.Second)
		equal(t, "history", w.news(), "restored")
		for range 48 { // It then comes and goes for an hour.
			w.pause(70*time.Second, eth0)
			time.Sleep(5 * time.Second)
		}
		equal(t, "resets", w.rungs(), strings.TrimSpace(strings.Repeat("link ", 6)))
	})
}

func TestSilenceNeverClimbs(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.locked(func() { w.ports[0].resets = []resetFate{fails} })
		w.silence(w.ports[0], true)
		time.Sleep(time.Hour)
		equal(t, "resets", w.rungs(), "link")
		equal(t, "service", w.status("eth0").Service, Degraded)
	})
}

func TestADeafNICThatShowsNothingIsCuredInTheEnd(t *testing.T) {
	inWorld(t, func(w *world) { w.policy.SilencePatience = 20 * time.Second }, func(t *testing.T, w *world) {
		w.silence(w.ports[0], true)
		for range 2100 {
			time.Sleep(10 * time.Millisecond)
			w.silence(w.ports[0], w.status("eth0").Resets == 0)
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
		w.silence(w.ports[0], true)
		time.Sleep(1200 * time.Millisecond)
		equal(t, "moves", w.did("activate", "reset"), "activate:eth1")
		time.Sleep(50 * time.Second)
		equal(t, "later", w.did("activate", "reset"), "")
		equal(t, "history", w.news(), "silent degraded failover degraded")
		time.Sleep(time.Hour)
		equal(t, "beyond the patience", w.did("activate", "reset"), "reset:eth0:link")
	}, "eth1")
}

func TestABondReturnsFromAMemberThatDoesNoBetter(t *testing.T) {
	inWorld(t, activeBackup, func(t *testing.T, w *world) {
		w.silence(w.ports[1], true) // unseen, on standby
		for range 5 {
			w.pause(2*time.Second, w.ports[0])
			time.Sleep(8 * time.Second)
		}
		equal(t, "moves", w.did("activate", "reset"), "activate:eth1 activate:eth0")
		equal(t, "service", w.status("eth0").Service, OK)
	}, "eth1")
}

func TestAPauseOfTheSwitchResetsNoBondMember(t *testing.T) {
	inWorld(t, activeBackup, func(t *testing.T, w *world) {
		w.pause(2*time.Second, w.ports...)
		time.Sleep(time.Hour)
		equal(t, "moves", w.did("activate", "reset"), "activate:eth1")
		equal(t, "service", w.status("eth0").Service+w.status("eth1").Service, OK+OK)
	}, "eth1")
}

func (w *world) untilReset() {
	for w.status("eth0").Resets == 0 {
		time.Sleep(10 * time.Millisecond)
	}
}

func TestWhatEndsNoSilence(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(*testing.T, *world)
		rungs     string
	}{
		"a set": {func(t *testing.T, w *world) {
			equal(t, "set", w.proc.Set(t.Context(), "eth0", map[string]string{"promisc": "on"}), nil)
		}, "link"},
		"a restart of the daemon": {func(_ *testing.T, w *world) { w.stop(); w.start() }, ""},
		"the switch's own frame, after the reset": {func(_ *testing.T, w *world) {
			w.untilReset()
			time.Sleep(time.Second)
			w.locked(func() { w.ports[0].edit = func(s *nic.Sample) { s.RxPackets++ } })
		}, "link"},
		"an operator's down and up, during the check": {func(_ *testing.T, w *world) {
			w.untilReset()
			time.Sleep(2 * time.Second)
			w.ports[0].Configure(nic.KeyAdmin, "down")
			time.Sleep(time.Minute)
			w.ports[0].Configure(nic.KeyAdmin, "up")
		}, "link"},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, nil, func(t *testing.T, w *world) {
				w.silence(w.ports[0], true)
				time.Sleep(20 * time.Second)
				c.meanwhile(t, w)
				time.Sleep(20 * time.Minute)
				equal(t, "resets", w.rungs(), c.rungs)
				equal(t, "restored", strings.Contains(w.news(), "restored") || w.status("eth0").Service != Degraded, false)
				w.silence(w.ports[0], false)
				time.Sleep(5 * time.Second)
				equal(t, "history", w.news(), "restored")
			})
		})
	}
}

func TestADeviceThatFailsInItsResetForSilenceClimbs(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.silence(w.ports[0], true)
		w.untilReset()
		w.ports[0].Break(sim.TransmitStall, nic.RungRebind)
		w.silence(w.ports[0], false)
		time.Sleep(time.Minute)
		equal(t, "resets", w.rungs(), "link rebind")
		equal(t, "history", w.news(), "silent degraded silent lost inval_state restored")
	})
}

func TestWeakSignsOfAStallStillReachTheRungThatCuresIt(t *testing.T) {
	var missed uint64
	for name, edit := range map[string]func(*nic.Sample){
		"only rx_dropped rises": func(s *nic.Sample) { s.RxDropped, s.RxMissed = s.RxMissed, 0 },
		"the count of misses is slow": func(s *nic.Sample) {
			if time.Now().UnixMilli()%3000 < 200 {
				missed = s.RxMissed
			}
			s.RxMissed = missed
		},
	} {
		inWorld(t, func(w *world) { w.ports[0].edit = edit }, func(t *testing.T, w *world) {
			w.ports[0].Break(sim.ReceiveStall, nic.RungRebind)
			time.Sleep(2 * time.Minute)
			equal(t, name, w.rungs()+" "+string(w.status("eth0").Service), "link rebind ok")
		})
	}
}

func TestABondIsNotRestoredWhileItsGatewayIsAway(t *testing.T) {
	inWorld(t, activeBackup, func(t *testing.T, w *world) {
		away := func(on bool) { // The switch still carries the members' own frames.
			for _, p := range w.ports {
				p.Silence(on)
			}
		}
		away(true)
		time.Sleep(50 * time.Second)
		equal(t, "restored", strings.Contains(w.news(), "restored") || w.status("eth0").Service != Degraded, false)
		away(false)
		time.Sleep(3 * time.Second)
		equal(t, "history", w.news()+w.did("reset"), "restored")
	}, "eth1")
}

func TestABondThatAggregatesIsNotMoved(t *testing.T) {
	inWorld(t, func(w *world) { bonded(w); w.ports[0].aggregated, w.ports[1].aggregated = true, true }, func(t *testing.T, w *world) {
		w.pause(2*time.Second, w.ports[0])
		equal(t, "history", w.news()+w.did("activate"), "silent degraded")
	}, "eth1")
}
