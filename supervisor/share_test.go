package supervisor

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

func oneCard(w *world) {
	w.ports[0].shares, w.ports[1].shares = w.ports[1:2], w.ports[:1]
}

func bonded(w *world) {
	for _, p := range w.ports {
		p.info = func(i *nic.Info) { i.Team, i.TeamWorks = "bond0", true }
	}
}

func activeBackup(w *world) {
	bonded(w)
	w.ports[1].standby = true
}

func TestASharedResetIsOneIncident(t *testing.T) {
	for name, broken := range map[string]int{"one port fails": 1, "the whole card fails": 2} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, oneCard, func(t *testing.T, w *world) {
				w.ports[1].Configure("mtu", "4000")
				for _, p := range w.ports[:broken] {
					p.Break(sim.FallenOffBus, nic.RungRemove)
					time.Sleep(10 * time.Millisecond)
				}
				time.Sleep(time.Minute)
				equal(t, "resets", strings.Count(w.did("reset", "unprepared"), ":eth"), 1)
				h := w.take()
				for _, e := range h {
					equal(t, "ENA of "+e.Detail, e.ENA, h[0].ENA)
				}
				equal(t, "service", w.status("eth0").Service+w.status("eth1").Service, OK+OK)
				equal(t, "mtu", w.ports[1].value("mtu"), "4000")
			}, "eth1")
		})
	}
}

func TestAGuestThatCannotSendUntilItsHostIsBackGetsNoResetOfItsOwn(t *testing.T) {
	var until time.Time
	inWorld(t, func(w *world) {
		oneCard(w)
		w.ports[1].edit = func(s *nic.Sample) {
			if left := time.Until(until); left > 0 {
				s.ProbeBacklog = uint64(time.Hour - left)
			}
		}
	}, func(t *testing.T, w *world) {
		w.mu.Lock()
		until, w.ports[0].applyTakes = time.Now().Add(5*time.Second), 5*time.Second
		w.mu.Unlock()
		w.ports[0].Configure("mtu", "4000")
		if err := w.proc.Reset(t.Context(), "eth0", nic.RungRemove); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Minute)
		equal(t, "resets", strings.Count(w.did("reset"), ":eth"), 1)
		equal(t, "service", w.status("eth0").Service+w.status("eth1").Service, OK+OK)
	}, "eth1")
}

func TestARungThatWouldHitOthersIsNotUsed(t *testing.T) {
	for why, prepare := range map[string]func(*world){
		"may not reset":       func(w *world) { oneCard(w); w.ports = w.ports[:1] },
		"keeps bond0 working": func(w *world) { oneCard(w); bonded(w) },
	} {
		inWorld(t, prepare, func(t *testing.T, w *world) {
			w.ports[0].Break(sim.FallenOffBus, nic.RungRemove)
			time.Sleep(time.Minute)
			contains(t, "note", w.status("eth0").RungNotes[nic.RungRemove], why)
			if resets := w.did("reset"); strings.Contains(resets, "remove") || !strings.Contains(resets, "function") {
				t.Errorf("resets: %s", resets)
			}
		}, "eth1")
	}
}

func TestADetourComesFirstAndNeedsAFitMember(t *testing.T) {
	for want, spoil := range map[string]func(*world){
		"detour:eth1 drop": func(*world) {},
		"drop":             func(w *world) { w.ports[1].PullCable(true) },
	} {
		inWorld(t, bonded, func(t *testing.T, w *world) {
			spoil(w)
			time.Sleep(time.Second)
			w.ports[0].Break(sim.BusMasterLost, nic.RungRebind)
			time.Sleep(5 * time.Second)
			equal(t, "calls", w.did("detour", "drop", "reset"), want+" reset:eth0:rebind drop")
		}, "eth1")
	}
}

func TestBondMembersTakeTurns(t *testing.T) {
	inWorld(t, bonded, func(t *testing.T, w *world) {
		w.ports[0].Break(sim.TransmitStall, nic.RungFunction)
		time.Sleep(200 * time.Millisecond)
		w.ports[1].Break(sim.TransmitStall, nic.RungRebind)
		time.Sleep(time.Second)
		contains(t, "a request for the working member", fmt.Sprint(w.proc.Reset(t.Context(), "eth2", "")), "also in bond0")
		equal(t, "the second waits in drop-mode", w.status("eth1").DropMode, true)
		time.Sleep(time.Minute)
		equal(t, "resets", strings.ReplaceAll(w.did("reset"), "reset:", ""), "eth0:link eth0:rebind eth0:function eth1:link eth1:rebind")
		h := w.take()
		lost := h[slices.IndexFunc(h, func(e ereports.Ereport) bool { return e.NIC == "eth1" && e.Class == ereports.ServiceLost })]
		equal(t, "what the bond had left", lost.Evidence["bond"]+": "+lost.Evidence["bond_working"], "bond0: eth2")
	}, "eth1", "eth2")
}
