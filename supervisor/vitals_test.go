package supervisor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/loss"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

func TestOnlyALoopThatStopsIsStuck(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		w.ports[0].Break(sim.CommandTimeout, "")
		for range 600 {
			time.Sleep(time.Second)
			equal(t, "stuck, with a dead device", w.proc.Vitals()[0].Stuck, false)
		}
		w.ports[0].Break(sim.None, "")
		time.Sleep(11 * time.Minute)

		release := make(chan struct{})
		defer close(release)
		m := w.proc.all()[0]
		go func() {
			_ = m.request(t.Context(), toRead, func(context.Context) error { <-release; return nil })
		}()
		time.Sleep(time.Minute)
		equal(t, "stuck, in a request that never ends", w.proc.Vitals()[0].Stuck, true)
	})
}

func TestASlowStartIsNoStuckLoop(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		p := &process{w: w}
		s := New(Config{Store: p, History: p, Logger: slog.New(slog.DiscardHandler), Boot: w.boot})
		s.Add(handle{w.ports[0], p}, w.policy)
		time.Sleep(time.Minute)
		equal(t, "stuck, before Run", s.Vitals()[0].Stuck, false)
	})
}

func TestWorkOnManySettingsIsNoStuckLoop(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		release := make(chan struct{})
		defer close(release)
		m := w.proc.all()[0]
		go func() {
			_ = m.request(t.Context(), toRead, func(context.Context) error {
				m.dev.size = 60 * loss.ManySettings
				m.dev.allow(0)
				<-release
				return nil
			})
		}()
		time.Sleep(time.Minute)
		equal(t, "stuck within its allowance", w.proc.Vitals()[0].Stuck, false)
		time.Sleep(time.Minute)
		equal(t, "stuck beyond it", w.proc.Vitals()[0].Stuck, true)
	})
}

func TestTheWaitBetweenSamplesIsNoStuckLoop(t *testing.T) {
	inWorld(t, func(w *world) {
		w.policy.Poll, w.policy.Watchdog.Interval, w.policy.Watchdog.Command = true, 10*time.Second, time.Second
	}, func(t *testing.T, w *world) {
		for i := range 6000 {
			time.Sleep(100 * time.Millisecond)
			if i%617 == 0 { // It puts the next sample off the beat.
				w.proc.all()[0].nudges <- struct{}{}
			}
			equal(t, "stuck between two samples", w.proc.Vitals()[0].Stuck, false)
		}
	})
}

func TestVitalsFollowFirmwareAndSilence(t *testing.T) {
	inWorld(t, nil, func(t *testing.T, w *world) {
		eth0 := w.ports[0]
		w.locked(func() { eth0.info = func(i *nic.Info) { i.Firmware = "4.2" } })
		time.Sleep(2 * relearnEvery)
		equal(t, "firmware", w.proc.Vitals()[0].Firmware, "4.2")
		equal(t, "read", w.proc.Vitals()[0].FirmwareRead, true)
		for _, silent := range []bool{true, false} {
			w.silence(eth0, silent)
			time.Sleep(10 * time.Second)
			equal(t, "silent", w.proc.Vitals()[0].Silent, silent)
		}
	})
}

func TestANICSettlesFromItsCheckUntilItsReport(t *testing.T) {
	inWorld(t, func(w *world) {
		w.ports[0].Configure("mtu", "9000")
		w.ports[0].applyTakes = 2 * time.Second
	}, func(t *testing.T, w *world) {
		w.locked(func() { w.ports[0].refuses = "mtu" })
		w.ports[0].Break(sim.TransmitStall, nic.RungRebind)
		var seen []string
		for range 1200 {
			v := w.proc.Vitals()[0]
			seen = slices.Compact(append(seen, fmt.Sprint(v.Service, " ", v.Settling)))
			time.Sleep(50 * time.Millisecond)
		}
		equal(t, "service, and whether it settles", strings.Join(seen, ", "), "ok false, lost false, lost true, degraded false")
	})
}
