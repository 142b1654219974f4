package driver

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/packets/frames"
	"github.com/nicwarden/nicwarden/internal/testrig/contract"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/chipsim"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
	"github.com/nicwarden/nicwarden/supervisor"
)

func (r *rig) kill() { r.do(func() { r.driver.killed = true; signal(r.driver.woken) }) }

// recovers waits for one incident.
func (r *rig) recovers(cause string, within time.Duration) {
	r.Helper()
	time.Sleep(within)
	equal(r, "the history", r.news(), cause+" lost restored")
	equal(r, "traffic", r.carries(), true)
	time.Sleep(3 * time.Second)
}

func TestContractOnModels(t *testing.T) {
	for model, card := range models {
		t.Run(model, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, err := newRig(t, card())
				r.must(err)
				contract.Test(t, r.dev, func() { r.send(unaided(plain(chipsim.MAC, 60))) })
			})
		})
	}
}

func TestARestartKeepsTheLinkTheSettingsAndTheCounts(t *testing.T) {
	onEachModel(t, func(r *rig) {
		r.must(r.set("advertise=10baseT/Full", "_poll_budget=7", "promisc=on"))
		r.carries()
		before, negotiations := r.dev.Statistics(r.Context()), 0
		r.locked(func() { negotiations = r.card.Negotiations })
		for range 30 {
			r.kill()
			r.locked(func() { equal(r, "the carrier", r.carrier, true) })
			time.Sleep(50 * time.Millisecond)
			equal(r, "the history", r.news(), "driver_exit lost restored")
			equal(r, "traffic", r.carries(), true)
			time.Sleep(950 * time.Millisecond)
		}
		r.locked(func() { equal(r, "negotiations", r.card.Negotiations, negotiations) })
		equal(r, "the speed", r.status().Speed, 10)
		equal(r, "the budget", r.get("_poll_budget").Value, "7")
		equal(r, "frames for others", len(r.arrive(plain(datalink.MAC{4, 4}, 60))), 1)
		equal(r, "frames received", r.dev.Statistics(r.Context())["ipackets"], before["ipackets"]+31)
	})
}

func TestACrashLoopBacksOff(t *testing.T) {
	supervised(t, "82574L", func(r *rig) {
		for end := time.Now().Add(2 * time.Minute); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
			r.kill()
		}
		if s := r.status(); s.Resets < 5 || s.Resets > 12 || s.Service != supervisor.Lost || s.DriverPID != 0 || !s.DropMode {
			t.Errorf("after two minutes of crashes: %+v", s)
		}
		r.locked(func() { equal(r, "the carrier or DMA", r.carrier || r.card.DMA, false) })
		time.Sleep(3 * time.Minute)
		equal(r, "traffic", r.carries(), true)
		r.news()
		r.kill()
		r.recovers("driver_exit", 50*time.Millisecond)
	})
}

func TestFaults(t *testing.T) {
	onEachModel(t, func(r *rig) {
		r.do(func() { r.driver.stopped = true })
		r.recovers("no_response", 1300*time.Millisecond)

		r.do(func() { r.card.Storm = true; r.card.Interrupt() })
		r.recovers("badint_limit", 50*time.Millisecond)

		r.do(func() { r.card.Hung = true })
		r.send(unaided(plain(chipsim.MAC, 60)))
		r.recovers("stall", 900*time.Millisecond)

		r.do(func() { r.card.Scribble(1, []byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff")) })
		r.recovers("inval_state", 200*time.Millisecond)
	})
}

func TestTheKernelLogCountsExceptAroundARestart(t *testing.T) {
	supervised(t, "82574L", func(r *rig) {
		equal(r, "the function followed", r.log.address, r.card.Device.Address)
		e, err := r.dev.Evidence(r.Context())
		r.must(err)
		equal(r, "the evidence", e["kernel_log"]+e["driver_version"], "a line")

		equal(r, "restarting, at work", r.log.restarting(), false)
		r.kill()
		equal(r, "restarting, after a death", r.log.restarting(), true)
		time.Sleep(logLag / 2)
		equal(r, "the history", r.news(), "driver_exit lost restored")
		equal(r, "restarting, while lines may be on their way", r.log.restarting(), true)
		time.Sleep(3 * time.Second)
		equal(r, "restarting, afterwards", r.log.restarting(), false)

		r.host.Say(nic.Report{Class: string(ereports.BusDMAFault), Detail: "refused", Count: 1, Remedy: nic.RungRebind})
		r.do(func() { r.card.Hung = true })
		r.send(unaided(plain(chipsim.MAC, 60)))
		r.recovers("dma_fault stall", 900*time.Millisecond)
	})
}

func TestACommandThatNeverCompletes(t *testing.T) {
	supervised(t, "82559ER", func(r *rig) {
		// Without a link there is no stall to find first.
		r.do(func() { r.card.Unplugged = true })
		time.Sleep(time.Second)
		r.must(r.sup.Reset(r.Context(), "nw0", ""))
		for _, command := range []string{"configure", "statistics dump"} {
			time.Sleep(3 * time.Second)
			r.news()
			r.do(func() { r.card.Hung = true })
			if command == "configure" {
				r.must(r.set("promisc=on"))
			}
			time.Sleep(2 * time.Second)
			equal(r, "the history", r.news(), "no_response lost restored")
			if got := r.status().LastFault.Detail; !strings.Contains(got, command) {
				t.Errorf("got %q, want it to name %s", got, command)
			}
		}
	})
}

func TestNonsense(t *testing.T) {
	message := func(kind datalink.Kind, id uint32, body string) []byte {
		return datalink.Message{Kind: kind, ID: id, Body: []byte(body)}.Append(nil)
	}
	supervised(t, "82574L", func(r *rig) {
		for _, packet := range [][]byte{
			[]byte("oops"), make([]byte, datalink.MaxMessage+1), message(0x99, 0, ""), message(datalink.Configure, 1, "{}"),
			message(datalink.Hello, 0, `{"protocol":1}`), message(datalink.Reply, 9999, ""), message(datalink.WriteDone, 9999, ""),
			message(datalink.ReadDone, 9999, ""), message(datalink.Update, 0, "{"), message(datalink.Fault, 0, `{"class":"ereport.io.service.restored","detail":"x"}`),
		} {
			r.do(func() { r.driver.replies <- packet })
			r.recovers("inval_state", 50*time.Millisecond)
		}
		r.do(func() {
			for range 2 * mostUpdates {
				r.driver.replies <- message(datalink.Update, 0, `{"link":true,"speed":1000}`)
			}
		})
		r.recovers("inval_state", 50*time.Millisecond)
	})
}

func TestTheCarrierFollowsTheLink(t *testing.T) {
	onEachModel(t, func(r *rig) {
		for _, plugged := range []bool{false, true} {
			r.do(func() { r.card.Unplugged = !plugged })
			time.Sleep(20 * time.Second)
			r.locked(func() { equal(r, "the carrier", r.carrier, plugged) })
		}
		equal(r, "the history", r.news(), "down up")
		r.must(r.set("admin=down"))
		equal(r, "frames while down", len(r.arrive(plain(chipsim.MAC, 60))), 0)
		r.kill()
		time.Sleep(time.Second)
		r.must(r.set("admin=up"))
		time.Sleep(time.Second)
		equal(r, "traffic", r.carries(), true)
	})
}

func TestTheKernelGetsItsDeviceBack(t *testing.T) {
	supervised(t, "82574L", func(r *rig) {
		r.do(func() { r.recalled = true })
		time.Sleep(time.Minute)
		r.locked(func() { equal(r, "yielded", r.absent && !r.carrier && !r.card.DMA, true) })
		r.do(func() { r.recalled = false })
		time.Sleep(2 * time.Second)
		equal(r, "the history", r.news(), "absent present")
		equal(r, "traffic", r.carries(), true)
	})
}

func TestADeviceThatARescanFindsIsPresentAgain(t *testing.T) {
	supervised(t, "82574L", func(r *rig) {
		r.do(func() { r.recalled = true })
		time.Sleep(time.Minute)
		r.must(r.dev.Reset(r.Context(), nic.Offer{Rung: nic.RungRemove}))
		r.must(r.dev.Revive(r.Context()))
		time.Sleep(5 * time.Second)
		equal(r, "the history", r.news(), "absent present")
		equal(r, "traffic", r.carries(), true)
	})
}

// A standbyHost is an interface that its bond does not use.
type standbyHost struct{ simulatedHost }

func (h standbyHost) Sample(ctx context.Context) (nic.Sample, error) {
	s, err := h.simulatedHost.Sample(ctx)
	s.Standby, s.Unasked = true, 3
	return s, err
}

func TestASampleSaysWhyNeighboursWereNotAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := unopenedRig(t, models["82574L"]())
		r.must(r.dev.begin(t.Context(), func() (nic.Device, error) { return standbyHost{simulatedHost{r.host, &r.log}}, nil }))
		s, err := r.dev.Sample(t.Context())
		r.must(errors.Join(err, r.dev.Close()))
		equal(r, "on standby, with three probes refused", s.Standby && s.Unasked == 3, true)
	})
}

func TestADamagedEEPROMIsRefused(t *testing.T) {
	for _, model := range models {
		synctest.Test(t, func(t *testing.T) {
			card := model()
			card.DamageEEPROM()
			r, err := newRig(t, card)
			r.must(r.dev.Close())
			if err == nil || !strings.Contains(err.Error(), "EEPROM is damaged") || card.DMA {
				t.Errorf("got %v, with DMA %v", err, card.DMA)
			}
		})
	}
}

func TestRawFramesOutliveTheDriver(t *testing.T) {
	onEachModel(t, func(r *rig) {
		seen := make(chan int, 100)
		r.dev.Mirror(r.Context(), func(batch []byte, _ uint64) {
			for frame, at := range frames.All(batch) {
				equal(r, "the time", at, time.Now().UnixNano())
				seen <- len(frame)
			}
		})
		done := make(chan error, 1)
		finish := func(err error) { done <- err }
		for length := 60; length < 63; length++ {
			r.arrive(plain(chipsim.MAC, length))
			equal(r, "the mirrored frame", <-seen, length)
			r.must(r.dev.Send(plain(chipsim.MAC, 20), finish))
			r.must(<-done)

			r.do(func() { r.card.Hung = true })
			r.must(r.dev.Send(plain(chipsim.MAC, 20), finish))
			synctest.Wait()
			equal(r, "completions before the device's", len(done), 0)
			r.kill()
			equal(r, "a frame in a dead driver", <-done, frames.ErrDropped)
			time.Sleep(time.Second)
		}
		equal(r, "an oversized frame", errors.Is(r.dev.Send(plain(chipsim.MAC, 1519), finish), frames.ErrTooLarge), true)
	})
}

func TestAnInterfaceInAnotherNamespaceKeepsADriver(t *testing.T) {
	supervised(t, "82574L", func(r *rig) {
		r.host.Unplug(true)
		time.Sleep(time.Second)
		r.kill()
		time.Sleep(10 * time.Second)
		equal(r, "traffic", r.carries(), true)
	})
}
