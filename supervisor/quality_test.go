package supervisor

import (
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

var (
	hangLine     = nic.Report{Class: string(ereports.DeviceStall), Detail: "the driver saw a hang", Count: 1, Remedy: nic.RungLink}
	firmwareLine = nic.Report{Class: string(ereports.DeviceUncorrected), Detail: "the firmware died", Count: 1, Remedy: nic.RungRemove}
)

func TestADriversWordAloneResetsNothing(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.Say(firmwareLine)
		time.Sleep(time.Minute)
		equal(t, "a NIC that works on", w.news(), "intern_uncorr unaffected")

		for range 30 {
			eth0.Say(hangLine)
			time.Sleep(2 * time.Second)
		}
		eth0.PullCable(true)
		eth0.Say(hangLine)
		time.Sleep(time.Minute)
		equal(t, "resets", w.did("reset"), "")
	})
}

func TestDeadFirmwareThatLooksLikeALinkDown(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.PullCable(true)
		eth0.Say(firmwareLine)
		time.Sleep(9 * time.Second)
		equal(t, "resets in the driver's time", w.did("reset"), "")
		time.Sleep(1500 * time.Millisecond)
		eth0.PullCable(false)
		time.Sleep(time.Minute)
		equal(t, "resets", w.did("reset"), "reset:eth0:remove")
		h := w.take()
		equal(t, "the cause", h[1].Fatal && h[1].Class == ereports.DeviceUncorrected && h[1].Evidence["firmware_version"] != "", true)
	})
}

func TestAnUnusedPortIsNotResetForItsDriversWord(t *testing.T) {
	inWorld(t, func(w *world) { w.ports[0].PullCable(true) }, func(t *testing.T, w *world) {
		w.ports[0].Say(firmwareLine)
		time.Sleep(time.Minute)
		equal(t, "history", w.news()+w.did("reset"), "intern_uncorr")
	})
}

func TestAStormIsFoldedAndDelaysNoRecovery(t *testing.T) {
	outage := func(storm bool) (outage string) {
		inWorld(t, nil, func(t *testing.T, w *world) {
			eth0, sent := w.ports[0], uint64(0)
			for i := range 3000 {
				if i == 2000 {
					eth0.Break(sim.TransmitStall, nic.RungLink)
				}
				if storm && i < 2040 { // The reset cures both.
					eth0.Latch(nic.BusError{Code: "dl.btlp", Count: 100})
					sent += 100
				}
				time.Sleep(10 * time.Millisecond)
			}
			var posted, counted uint64
			for _, e := range w.take() {
				if e.Class == ereports.BusPrefix+"dl.btlp" {
					posted, counted = posted+1, counted+e.Count
				}
				outage += e.Evidence[ereports.OutageMS] + strings.Repeat(" ", len(e.Evidence["rungs"]))
			}
			equal(t, "errors counted", counted, sent)
			equal(t, "few ereports", posted <= foldBurst+3, true)
		})
		return outage
	}
	equal(t, "the outage in a storm", outage(true), outage(false))
}

func TestDamagedFrames(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		for _, c := range []struct {
			frames uint64
			want   string
		}{{3, ""}, {9, "errors"}, {500, "errors degraded restored"}} {
			w.ports[0].Damage(c.frames)
			time.Sleep(2 * time.Minute)
			equal(t, "history", w.news()+w.did("reset"), c.want)
		}
	})
}

func TestFlapping(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		flap := func(times int, between func(int)) {
			for i := range times {
				w.ports[0].PullCable(true)
				time.Sleep(time.Second)
				between(i)
				w.ports[0].PullCable(false)
				time.Sleep(time.Second)
			}
		}
		flap(10, func(i int) { w.ports[0].Configure("pause.rx", []string{"off", "on"}[i%2]) })
		equal(t, "an operator's restarts", w.news(), strings.TrimSpace(strings.Repeat("down up ", 10)))

		flap(100, func(int) {})
		equal(t, "service", w.status("eth0").Service, Degraded)
		time.Sleep(2 * time.Minute)
		var losses uint64
		var link ereports.Class
		h := w.take()
		for _, e := range h {
			switch e.Class {
			case ereports.LinkFlapping:
				losses += max(1, e.Count)
			case ereports.LinkDown, ereports.LinkUp:
				link = e.Class
			}
		}
		equal(t, "losses counted", losses, 100)
		equal(t, "few ereports", len(h) < 50, true)
		equal(t, "the end", h[len(h)-1].Class, ereports.ServiceRestored)
		equal(t, "the last word on the link", link, ereports.LinkUp)
	})
}

func TestASlowLink(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		after := func(change func(), want string) {
			t.Helper()
			change()
			time.Sleep(time.Minute)
			equal(t, "history", w.news(), want)
		}
		after(func() {}, "")
		after(func() { eth0.Negotiate(100) }, "slow degraded")
		after(func() { w.stop(); w.boot = "second"; w.start() }, "slow degraded")
		after(func() { w.stop(); eth0.Negotiate(1000); w.start() }, "restored")
		after(func() { eth0.Configure("advertise", "100baseT/Full"); eth0.Negotiate(100) }, "")
		after(func() { eth0.Negotiate(10) }, "slow degraded")

		tried, err := w.proc.Maintain(t.Context(), "eth0")
		equal(t, "a maintenance reset", tried && err == nil && w.did("reset") == "reset:eth0:link", true)
		after(func() {}, "lost degraded")
		after(func() { _ = w.proc.Accept(t.Context(), "eth0") }, "restored")
		tried, _ = w.proc.Maintain(t.Context(), "eth0")
		equal(t, "a maintenance reset of a healthy NIC", tried, false)
	})
}

func TestALossThatOutlivesAnObserverGetsItsEnd(t *testing.T) {
	inWorld(t, func(w *world) { w.policy.Observe = true }, func(t *testing.T, w *world) {
		w.ports[0].Break(sim.TransmitStall, "")
		time.Sleep(time.Minute)
		w.kill()
		w.ports[0].Break(sim.None, "")
		w.start()
		time.Sleep(time.Minute)
		h := w.take()
		equal(t, "one incident", len(h) == 3 && h[2].Class == ereports.ServiceRestored && h[2].ENA == h[0].ENA, true)
	})
}

func TestAudit(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		audit := func(mend bool, history, mtu string) {
			t.Helper()
			equal(t, "error", w.proc.Audit(t.Context(), "eth0", mend), nil)
			equal(t, "history", w.news(), history)
			equal(t, "mtu", w.ports[0].value("mtu"), mtu)
		}
		equal(t, "set", w.proc.Set(t.Context(), "eth0", map[string]string{"mtu": "9000"}), nil)
		audit(false, "", "9000")
		w.ports[0].Configure("mtu", "1400")
		audit(false, "drift", "1400")
		audit(false, "", "1400")
		w.ports[0].Configure("mtu", "1300")
		audit(true, "drift", "9000")
	})
}

func TestRetirement(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.Configure("route/default", "on")
		eth0.Break(sim.TransmitStall, "")
		time.Sleep(time.Minute)
		equal(t, "error", w.proc.Retire("eth0", true), nil)
		time.Sleep(time.Minute)
		w.did()
		eth0.Break(sim.TransmitStall, nic.RungLink)
		time.Sleep(time.Hour)
		s := w.status("eth0")
		equal(t, "retired, down and left alone", s.Retired && s.Link == "off" && w.did("reset", "apply") == "", true)
		equal(t, "a reason that promises no retry", strings.Contains(s.Reason, "no reset cured it") && !strings.Contains(s.Reason, "again"), true)

		equal(t, "error", w.proc.Retire("eth0", false), nil)
		time.Sleep(10 * time.Second)
		s = w.status("eth0")
		equal(t, "back, with its settings", s.Service == OK && !s.Retired && s.Link == "up" && eth0.value("route/default") == "on", true)
	})
}

func TestARestartGivesARetiredNICAnotherTry(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.ports[0].Break(sim.TransmitStall, "")
		time.Sleep(time.Minute)
		equal(t, "error", w.proc.Retire("eth0", true), nil)
		time.Sleep(time.Minute)
		w.stop()
		w.did()
		w.start()
		for range 600 {
			equal(t, "service", w.status("eth0").Service, Lost)
			time.Sleep(100 * time.Millisecond)
		}
		equal(t, "tried, and not retired", w.did("reset") != "" && !w.status("eth0").Retired, true)
	})
}
