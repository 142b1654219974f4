package supervisor

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

func TestTheSixStepsInOrder(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		w.did()
		eth0.Break(sim.TransmitStall, nic.RungLink)
		time.Sleep(300 * time.Millisecond)
		eth0.Configure("route/late", "on") // between the hang and its detection
		time.Sleep(5 * time.Second)
		equal(t, "steps", w.did("drop", "post", "reset", "apply", "admit", "pass"), "drop post post reset:eth0:link drop apply admit pass post")
		h := w.take()
		equal(t, "one ENA", h[0].ENA == h[1].ENA && h[1].ENA == h[2].ENA && h[0].Fatal && !h[1].Fatal, true)
		equal(t, "the late route", eth0.value("route/late"), "on")
		equal(t, "frames were dropped", w.status("eth0").Dropped > 0, true)
	})
}

func TestOnlyTheReportWaitsForTheReadBack(t *testing.T) {
	const reading = 2 * time.Second
	for _, c := range []struct {
		name, refuses string
		calls, news   string
		readings      time.Duration // in the reported outage
	}{
		{"all is back", "", "drop reset:eth0:rebind drop apply admit pass", "lost restored", 0},
		{"a setting did not take", "mtu", "drop reset:eth0:rebind drop apply admit drop apply pass apply apply apply apply", "lost degraded", 2},
	} {
		inWorld(t, nil, func(t *testing.T, w *world) {
			eth0 := w.ports[0]
			eth0.Configure("mtu", "4000")
			w.locked(func() { eth0.refuses, eth0.readTakes = c.refuses, reading })
			w.did()
			began := time.Now()
			equal(t, c.name+": reset", w.proc.Reset(t.Context(), "eth0", nic.RungRebind), nil)
			w.locked(func() { eth0.readTakes = 0 })
			equal(t, c.name+": calls", w.did("drop", "reset", "apply", "admit", "pass"), c.calls)
			h := w.take()
			equal(t, c.name+": history", classes(h), c.news)
			equal(t, c.name+": the report follows a reading", h[1].Time.Sub(began) > reading, true)
			outage, err := time.ParseDuration(h[1].Evidence[ereports.OutageMS] + "ms")
			equal(t, c.name+": outage", err, nil)
			equal(t, c.name+": readings in the outage", outage/reading, c.readings)
		})
	}
}

func TestAFailedReadBackDropsAgainBeforeTheNextRung(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0, timeout := w.ports[0], w.policy.Watchdog.Command
		// From the reset by link until the next.
		w.locked(func() {
			eth0.edit = func(*nic.Sample) {
				eth0.readTakes = 0
				if slices.Contains(w.calls, "reset:eth0:link") && !slices.Contains(w.calls, "reset:eth0:rebind") {
					eth0.readTakes = 2 * timeout
				}
			}
		})
		w.did()
		equal(t, "reset", w.proc.Reset(t.Context(), "eth0", ""), nil)
		equal(t, "calls", w.did("drop", "reset", "admit", "pass", "unprepared"), "drop reset:eth0:link drop admit drop reset:eth0:rebind drop admit pass")
		equal(t, "history", w.news(), "lost restored")
	})
}

func TestTheLadderStartsWhereTheEvidenceSays(t *testing.T) {
	for _, c := range []struct {
		fault sim.Fault
		cure  nic.Rung
		fates []resetFate
		want  string
	}{
		{sim.TransmitStall, nic.RungFunction, nil, "link rebind function"},
		{sim.ReceiveStall, nic.RungRebind, nil, "link rebind"},
		{sim.CommandTimeout, nic.RungRebind, nil, "rebind"},
		{sim.BusMasterLost, nic.RungLink, nil, "rebind"},
		{sim.FallenOffBus, nic.RungLink, nil, "remove"},
		{sim.TransmitStall, nic.RungLink, []resetFate{hangs, fails}, "link rebind function"},
	} {
		inWorld(t, nil, func(t *testing.T, w *world) {
			w.locked(func() { w.ports[0].resets = c.fates })
			w.ports[0].Break(c.fault, c.cure)
			time.Sleep(time.Minute)
			equal(t, fmt.Sprint("rungs for fault ", c.fault), w.rungs(), c.want)
			equal(t, "service", w.status("eth0").Service, OK)
		})
	}
}

func TestAFailedLadderBacksOff(t *testing.T) {
	inWorld(t, func(w *world) { w.policy.Highest = nic.RungRebind }, func(t *testing.T, w *world) {
		w.ports[0].Configure("mtu", "4000")
		w.ports[0].Break(sim.BusMasterLost, nic.RungRemove)
		time.Sleep(time.Hour)
		// After 5 s, doubling seven times, then every ten minutes.
		equal(t, "resets in an hour", w.did("reset"), strings.TrimSpace(strings.Repeat("reset:eth0:rebind ", 12)))
		s := w.status("eth0")
		equal(t, "service", s.Service, Lost)
		contains(t, "reason", s.Reason, "rebind: bus mastering is off); trying again in 10m")
		equal(t, "set", errors.Is(w.proc.Set(t.Context(), "eth0", map[string]string{"mtu": "1400"}), ErrDropMode), true)
		contains(t, "a reset on request", fmt.Sprint(w.proc.Reset(t.Context(), "eth0", "")), "no reset cured it")

		w.ports[0].Configure(nic.KeyAdmin, "down")
		w.did()
		time.Sleep(time.Hour)
		equal(t, "resets of a NIC that was set down", w.did("reset"), "")

		w.ports[0].Break(sim.None, "")
		w.ports[0].Configure(nic.KeyAdmin, "up")
		time.Sleep(5 * time.Second)
		equal(t, "service once it works", w.status("eth0").Service, OK)
		equal(t, "mtu", w.ports[0].value("mtu"), "4000")
	})
}

func TestCuresThatDoNotLastNeverBecomeALoop(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		for range 36000 {
			if w.status("eth0").Service == OK {
				w.ports[0].Break(sim.TransmitStall, nic.RungLink)
			}
			time.Sleep(100 * time.Millisecond)
		}
		resets := w.rungs()
		equal(t, "resets in an hour", resets, "link rebind function"+strings.Repeat(" remove", 12))
	})
}

func TestASettingThatWillNotComeBack(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.Configure("mtu", "4000")
		lose := func() {
			w.locked(func() { eth0.refuses = "mtu" })
			equal(t, "reset", w.proc.Reset(t.Context(), "eth0", nic.RungRebind), nil)
			time.Sleep(2 * time.Minute)
			w.locked(func() { eth0.refuses = "" })
			equal(t, "history", w.news(), "lost degraded")
			contains(t, "reason", w.status("eth0").Reason, "mtu")
		}
		lose()
		w.stop()
		w.start()
		time.Sleep(time.Second)
		equal(t, "service after a restart", w.status("eth0").Service, Degraded)
		equal(t, "the next reset", w.proc.Reset(t.Context(), "eth0", ""), nil)
		equal(t, "brings it back", eth0.value("mtu"), "4000")
		w.news()

		lose()
		eth0.Configure("mtu", "3000")
		time.Sleep(time.Second)
		equal(t, "history once the operator chooses another value", w.news(), "restored")

		w.locked(func() { eth0.refuses = "mtu" })
		equal(t, "reset", w.proc.Reset(t.Context(), "eth0", nic.RungRebind), nil)
		w.locked(func() { eth0.refuses = "" })
		time.Sleep(5 * time.Second)
		equal(t, "history when the obstacle passes soon", w.news(), "lost degraded restored")
	})
}

func TestWhatIsNoFault(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		eth0.Configure("pause.rx", "off")
		for _, c := range []struct {
			do         func(bool)
			want, back string
		}{
			{eth0.PullCable, "down", "up"},
			{eth0.Narrow, "link_narrowed degraded", "restored"},
			{eth0.Unplug, "absent", "present"},
		} {
			c.do(true)
			time.Sleep(time.Minute)
			equal(t, "history", w.news(), c.want)
			c.do(false)
			time.Sleep(time.Minute)
			equal(t, "history", w.news(), c.back)
		}
		equal(t, "resets", w.did("reset", "drop"), "")
		equal(t, "a setting after replugging", eth0.value("pause.rx"), "off")
		time.Sleep(time.Hour)
		equal(t, "writes to the disk while healthy", w.did("put"), "")
	})
}

func TestObserveWritesNothing(t *testing.T) {
	inWorld(t, func(w *world) { w.policy.Observe = true }, func(t *testing.T, w *world) {
		w.ports[0].Break(sim.BusMasterLost, nic.RungLink)
		time.Sleep(time.Hour)
		contains(t, "reason", w.status("eth0").Reason, "would have reset by rebind")
		contains(t, "reset", fmt.Sprint(w.proc.Reset(t.Context(), "eth0", "")), "only observed")
		w.ports[0].Break(sim.None, "")
		time.Sleep(time.Minute)
		equal(t, "history", w.news(), "disabled stall lost restored")
		equal(t, "writes", w.did("reset", "drop", "apply", "probe", "revive"), "")
	})
}

func TestStatusListsNoCheckThatIsTurnedOff(t *testing.T) {
	inWorld(t, func(w *world) { w.policy.Watchdog.Probe = 0 }, func(t *testing.T, w *world) {
		equal(t, "checks", fmt.Sprint(w.status("eth0").Checks), "[tx-queues rx-drops command pci-config pcie-link]")
	})
}

func TestANewBootGetsOnlyThePins(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		equal(t, "set", w.proc.Set(t.Context(), "eth0", map[string]string{"mtu": "9000"}), nil)
		w.ports[0].Configure("promisc", "on")
		w.ports[0].Break(sim.TransmitStall, "")
		time.Sleep(time.Second)
		w.kill()
		w.news()
		w.boot, w.ports[0].NIC = "second", sim.New("eth0")
		w.start()
		time.Sleep(time.Minute)
		equal(t, "pinned", w.ports[0].value("mtu"), "9000")
		equal(t, "learned", w.ports[0].value("promisc"), "off")
		equal(t, "the open incident", w.news(), "restored")
	})
}

func TestAStuckDiskDelaysLittle(t *testing.T) {
	inWorld(t, func(w *world) { w.diskStuck = true }, func(t *testing.T, w *world) {
		w.ports[0].Break(sim.BusMasterLost, nic.RungRebind)
		time.Sleep(1500 * time.Millisecond)
		equal(t, "history", w.news(), "disabled stall lost restored")
	})
}

func TestSetIsAllOrNothing(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		set := func(values map[string]string) string { return fmt.Sprint(w.proc.Set(t.Context(), "eth0", values)) }
		contains(t, "out of range", set(map[string]string{"promisc": "on", "mtu": "1"}), "68-9000")
		contains(t, "dependent", set(map[string]string{"promisc": "on", "autoneg": "off", "advertise": "10baseT/Full"}), "autoneg=on")
		w.locked(func() { w.ports[0].refuses = "mtu" })
		contains(t, "refused by the device", set(map[string]string{"promisc": "on", "mtu": "2000"}), "did not take mtu")
		equal(t, "promisc", w.ports[0].value("promisc"), "off")
		equal(t, "pins", len(w.proc.Get(w.ports[0].Info().Identity).Pinned), 0)
	})
}

func TestNothingIsSetOnANICThatIsHeldBack(t *testing.T) {
	inWorld(t, func(w *world) { w.policy.Highest = nic.RungLink }, func(t *testing.T, w *world) {
		for !strings.Contains(w.status("eth0").Reason, "the next waits") {
			if w.status("eth0").Service == OK {
				w.ports[0].Break(sim.TransmitStall, nic.RungLink)
			}
			time.Sleep(100 * time.Millisecond)
		}
		w.did()
		contains(t, "set", fmt.Sprint(w.proc.Set(t.Context(), "eth0", map[string]string{"mtu": "1400"})), "has failed")
		equal(t, "writes", w.did("apply"), "")
	})
}

func TestNothingIsSetOnADeadDevice(t *testing.T) {
	for _, fault := range []sim.Fault{sim.BusMasterLost, sim.FallenOffBus, sim.CommandTimeout} {
		inWorld(t, nil, func(t *testing.T, w *world) {
			w.ports[0].Break(fault, "") // and no sample has shown it yet
			err := w.proc.Set(t.Context(), "eth0", map[string]string{"mtu": "1400"})
			equal(t, "refused", errors.Is(err, ErrBusy), true)
			equal(t, "writes", w.did("apply"), "")
		})
	}
}

func TestALostNICStaysLostThroughARestart(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.ports[0].Break(sim.TransmitStall, "")
		time.Sleep(time.Minute)
		w.stop()
		w.start()
		for range 100 {
			equal(t, "service", w.status("eth0").Service, Lost)
			time.Sleep(5 * time.Millisecond)
		}
	})
}
