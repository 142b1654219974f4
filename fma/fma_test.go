package fma

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/loss"
)

// A world is a host, a disk and a history, which outlive a Manager.
type world struct {
	*Manager
	t      *testing.T
	policy Policy
	stop   func()

	mu     sync.Mutex
	notes  map[string]json.RawMessage
	late   bool // the disk has not answered yet
	nics   []NIC
	pins   map[string]string
	busy   int // how many more pins to refuse
	told   []string
	opened int
}

func inWorld(t *testing.T, change func(*Policy), f func(w *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, policy: DefaultPolicy(), notes: map[string]json.RawMessage{}, nics: []NIC{
			{Name: "eth0", Address: "0000:01:00.0", MAC: "02:00:00:00:00:01", Armed: true, Works: true, Gateway: true},
			{Name: "eth1", Address: "0000:01:00.1", MAC: "02:00:00:00:00:02", Armed: true, Works: true},
			{Name: "eth2", Address: "0000:02:00.0", MAC: "02:00:00:00:00:03", Armed: true, Works: true},
		}}
		if change != nil {
			change(&w.policy)
		}
		w.restart()
		defer func() { w.stop() }()
		f(w)
	})
}

func (w *world) restart() {
	if w.stop != nil {
		w.stop()
	}
	m := New(Config{Store: w, Host: w, Opened: func(Case) { w.with(func() { w.opened++ }) }, Post: func(e ereports.Ereport) {
		w.with(func() { w.told = append(w.told, strings.TrimPrefix(string(e.Class), "ereport.nicwarden.case.")) })
	}}, w.policy)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { m.Run(ctx) })
	w.Manager, w.stop = m, func() { cancel(); running.Wait() }
}

func (w *world) with(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) Notes() (notes map[string]json.RawMessage, whole bool) {
	w.with(func() {
		whole = !w.late
		if whole {
			notes = maps.Clone(w.notes)
		}
	})
	return notes, whole
}

func (w *world) PutNote(key string, value json.RawMessage) {
	w.with(func() {
		w.notes[key] = value
		if value == nil {
			delete(w.notes, key)
		}
	})
}

func (w *world) Sync(context.Context) error { return nil }

func (w *world) NICs() (nics []NIC) {
	w.with(func() { nics = slices.Clone(w.nics) })
	return nics
}

func (w *world) Pin(_ context.Context, _ NIC, settings map[string]string) (_ []string, err error) {
	w.with(func() {
		if w.busy > 0 {
			w.busy, err = w.busy-1, ErrBusy
		} else {
			w.pins = settings
		}
	})
	return slices.Sorted(maps.Keys(settings)), err
}

func (w *world) Retire(n NIC, retire bool) {
	w.with(func() {
		w.nics[slices.IndexFunc(w.nics, func(o NIC) bool { return o.Name == n.Name })].Retired = retire
	})
}

func (w *world) post(i int, e ereports.Ereport) ereports.ENA {
	n := w.NICs()[i]
	if e.ENA == 0 {
		e.ENA = ereports.NewENA()
	}
	e.Time, e.NIC, e.Address, e.MAC, e.Driver = time.Now(), n.Name, n.Address, n.MAC, "e1000e"
	w.Post(e)
	return e.ENA
}

func (w *world) lose(i int) ereports.ENA {
	ena := w.post(i, ereports.Ereport{Class: ereports.DeviceStall, Fatal: true, Detail: "a stall"})
	w.post(i, ereports.Ereport{Class: ereports.DeviceNoResponse, Fatal: true, ENA: ena})
	return w.post(i, ereports.Ereport{Class: ereports.ServiceLost, ENA: ena})
}

func (w *world) hang(i, times int, apart time.Duration) {
	for range times {
		ena := w.lose(i)
		time.Sleep(3 * time.Second)
		w.post(i, ereports.Ereport{Class: ereports.ServiceRestored, ENA: ena, Evidence: map[string]string{ereports.OutageMS: "3000"}})
		time.Sleep(apart)
	}
}

func (w *world) has(want string) []Case {
	w.t.Helper()
	synctest.Wait()
	var got []string
	for _, c := range w.Cases() {
		got = append(got, fmt.Sprint(c.NIC, " ", strings.TrimPrefix(string(c.Class), "fault.io."), " ", c.State))
	}
	if strings.Join(got, ", ") != want {
		w.t.Fatalf("cases: got %q, want %q", got, want)
	}
	return w.Cases()
}

func (w *world) tells(want string) {
	w.t.Helper()
	time.Sleep(2 * time.Second)
	w.with(func() {
		if got := strings.Join(w.told, " "); got != want {
			w.t.Errorf("told %q, want %q", got, want)
		}
		w.told = nil
	})
}

func TestRecurringHangsOpenOneCaseAcrossRestarts(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		w.hang(0, 20, 25*time.Minute)
		time.Sleep(2 * time.Hour)
		w.hang(0, 4, time.Minute)
		w.restart()
		w.hang(0, 2, time.Minute)
		w.has("")
		w.hang(0, 1, time.Minute)
		first := w.has("eth0 device.unstable open")[0]
		w.restart()
		w.hang(0, 10, time.Minute)
		w.hang(1, 10, time.Minute) // another port of that card
		time.Sleep(1000 * time.Hour)
		c := w.has("eth0 device.unstable open")[0]
		if c.UUID != first.UUID || w.opened != 1 || c.Errors != 27 || c.Impact != "The NIC is in service. 27 outages lasted 1m21s in all." ||
			c.Suspects[0].Kind != "driver" || c.Cure != "ethtool -K eth0 tso off" || len(c.ENAs()) != 28 || w.pins != nil {
			t.Errorf("got %+v", c)
		}

		if _, err := w.Close(t.Context(), strings.ToUpper(c.UUID[:8]), Repaired); err != nil {
			t.Fatal(err)
		}
		w.restart()
		w.hang(0, 6, time.Minute)
		w.has("eth0 device.unstable repaired")
		for _, name := range []string{"eth0", "eth9", c.UUID[:2]} {
			if _, err := w.Close(t.Context(), name, Acquitted); !errors.Is(err, ErrNoCase) {
				t.Errorf("closing %s: %v", name, err)
			}
		}
		w.hang(0, 1, time.Minute)
		w.has("eth0 device.unstable repaired, eth0 device.unstable open")
	})
}

func TestEngines(t *testing.T) {
	severity := func(s string) map[string]string { return map[string]string{"severity": s} }
	for want, c := range map[string]struct {
		e     ereports.Ereport
		fires int
		apart time.Duration
	}{
		"pciex.link":      {ereports.Ereport{Class: ereports.BusPrefix + "dl.btlp", Evidence: severity("correctable")}, 7, 15 * time.Minute},
		"pciex.poisoned":  {ereports.Ereport{Class: ereports.BusPrefix + "tl.ptlp", Evidence: severity("non-fatal")}, 4, 50 * time.Hour},
		"link.cable":      {ereports.Ereport{Class: ereports.LinkFlapping, Count: 5}, 2, time.Hour},
		"device.overheat": {ereports.Ereport{Class: ereports.DeviceThermal}, 2, 20 * time.Hour},
		"device.firmware": {ereports.Ereport{Class: ereports.DeviceFirmware}, 1, 0},
		"device.unstable": {ereports.Ereport{Class: ereports.DeviceCorrected, Count: 99}, 7, time.Minute},
	} {
		inWorld(t, nil, func(w *world) {
			for range c.fires {
				w.has("")
				w.post(0, c.e)
				time.Sleep(c.apart)
			}
			got, sum := w.has("eth0 " + want + " open")[0], 0
			for _, s := range got.Suspects {
				sum += s.Certainty
			}
			if sum != 100 || got.Advice == "" {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestWhatOpensNoCase(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		unproved := map[string]string{ereports.Hearsay: "true"}
		for range 6 {
			for _, kind := range []ereports.Class{"dl.btlp", "dl.bdllp", "pl.re"} {
				w.post(0, ereports.Ereport{Class: ereports.BusPrefix + kind, Evidence: map[string]string{"severity": "correctable"}})
			}
			for range 5 {
				w.post(0, ereports.Ereport{Class: ereports.LinkDown})
				ena := w.post(0, ereports.Ereport{Class: ereports.DeviceStall, Fatal: true, Evidence: unproved})
				w.post(0, ereports.Ereport{Class: ereports.ServiceLost, ENA: ena, Evidence: unproved})
				time.Sleep(time.Minute)
			}
		}
		w.has("")
	})
}

func TestManySettingsLengthenTheFirstPassOnly(t *testing.T) {
	lost := ereports.Ereport{Class: ereports.ServiceLost, ENA: ereports.NewENA()}
	large := lost
	large.Evidence = map[string]string{loss.Settings: "100000"}
	for name, then := range map[string]func(*world){
		"it takes too long": func(*world) { time.Sleep(35 * time.Second) },
		"the pass fails":    func(w *world) { w.post(0, lost); time.Sleep(2 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, nil, func(w *world) {
				w.post(0, large)
				time.Sleep(5 * time.Minute)
				w.has("")
				then(w)
				w.has("eth0 device.dead open")
			})
		})
	}
}

func TestOnlyTheNICThatIsSettlingIsNotCalledDead(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		w.post(0, ereports.Ereport{Class: ereports.ServiceLost, ENA: ereports.NewENA()})
		w.post(2, ereports.Ereport{Class: ereports.ServiceLost, ENA: ereports.NewENA()})
		time.Sleep(25 * time.Second)
		w.with(func() { w.nics[0].Settling = true })
		time.Sleep(time.Minute)
		w.has("eth2 device.dead open")
	})
}

func TestAWaitForTheLinkDoesNotCountAgainstTheDevice(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		lost := ereports.Ereport{Class: ereports.ServiceLost, ENA: ereports.NewENA()}
		waiting := lost
		waiting.Evidence = map[string]string{ereports.Hearsay: "true"}
		w.post(0, lost)
		time.Sleep(10 * time.Second)
		w.post(0, waiting)
		w.restart()
		time.Sleep(time.Hour)
		w.post(0, lost) // The link is back, and the device fails its check.
		time.Sleep(29 * time.Second)
		w.has("")
		time.Sleep(3 * time.Second)
		w.has("eth0 device.dead open")
	})
}

func TestWhatLastsOpensACase(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		w.hang(0, 7, time.Minute)
		w.lose(0)
		time.Sleep(29 * time.Second)
		w.has("eth0 device.unstable open")
		w.restart()
		time.Sleep(32 * time.Second)
		w.has("eth0 device.dead open")

		degrade := func(i int, class ereports.Class) {
			w.post(i, ereports.Ereport{Class: class})
			w.post(i, ereports.Ereport{Class: ereports.ServiceDegraded, Evidence: map[string]string{ereports.Conditions: "settings " + string(class)}})
		}
		degrade(1, ereports.BusNarrowed)
		degrade(2, ereports.LinkSlow)
		time.Sleep(9 * time.Minute)
		w.post(1, ereports.Ereport{Class: ereports.ServiceRestored})
		time.Sleep(time.Hour)
		w.has("eth0 device.dead open, eth2 link.cable open")
	})
}

func TestAnotherCardClosesTheCase(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		w.hang(0, 7, time.Minute)
		w.with(func() { w.nics[0].Address, w.late = "0000:09:00.0", true })
		w.restart()
		time.Sleep(time.Minute)
		w.has("")
		w.with(func() { w.late = false })
		time.Sleep(time.Minute)
		w.has("eth0 device.unstable open") // The card has only moved.
		w.with(func() { w.nics[0].Address, w.nics[0].MAC = "0000:01:00.0", "02:00:00:00:00:09" })
		w.post(0, ereports.Ereport{Class: ereports.LinkPresent})
		w.tells("opened closed")
		w.hang(0, 6, time.Minute)
		w.has("eth0 device.unstable replaced")
	})
}

func TestTheCureIsAppliedOnce(t *testing.T) {
	inWorld(t, func(p *Policy) { p.ApplyCures = true }, func(w *world) {
		w.hang(0, 7, time.Minute)
		w.restart()
		w.hang(0, 7, time.Minute)
		w.tells("opened cure_applied")
		if c := w.Cases()[0]; w.pins["feature.tx-tcp-segmentation"] != "off" || c.Cure != "" || !strings.Contains(c.Advice, "has been pinned") {
			t.Errorf("pinned %v for %+v", w.pins, c)
		}
	})
}

func TestACureWaitsForABusyNIC(t *testing.T) {
	inWorld(t, func(p *Policy) { p.ApplyCures = true }, func(w *world) {
		w.with(func() { w.busy = 3 })
		w.hang(0, 7, time.Minute)
		time.Sleep(5 * time.Minute)
		w.tells("opened cure_applied")
	})
}

func TestRetiring(t *testing.T) {
	strand := func(w *world) {
		w.lose(0)
		w.with(func() { w.nics[0].Works, w.nics[0].Stranded = false, true })
		time.Sleep(time.Hour)
	}
	retired := func(w *world, change func(), want bool) {
		t.Helper()
		w.with(change)
		time.Sleep(2 * time.Second)
		if w.NICs()[0].Retired != want {
			t.Errorf("retired is %v among %+v", !want, w.NICs())
		}
	}
	inWorld(t, nil, func(w *world) {
		strand(w)
		retired(w, func() { w.nics[2].Gateway = true }, false) // It is off by default.
	})
	inWorld(t, func(p *Policy) { p.Retire = true }, func(w *world) {
		w.with(func() { w.nics[2].Gateway = true })
		w.hang(0, 100, time.Minute)
		retired(w, func() { w.nics[2].Gateway = false }, false) // It can be cured.
		strand(w)
		retired(w, func() {}, false) // No other NIC leads out.
		retired(w, func() { w.nics[2].Gateway = true }, true)
		retired(w, func() { w.nics[2].Works = false }, false)
		retired(w, func() { w.nics[2].Works, w.nics[0].Port = true, true }, false)
		retired(w, func() { w.nics[0].TeamWorks = true }, true)
		w.restart()
		retired(w, func() { w.nics[0].Retired = false }, true)
		if _, err := w.Close(t.Context(), "eth0", Repaired); err != nil {
			t.Fatal(err)
		}
		retired(w, func() {}, false)
		w.tells("opened retired reinstated retired closed reinstated")
	})
}

func TestStorageIsBounded(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		for range keptClosed + 20 {
			w.post(0, ereports.Ereport{Class: ereports.DeviceFirmware})
			_, _ = w.Close(t.Context(), "eth0", Acquitted)
		}
		w.hang(0, 300, time.Minute)
		w.restart()
		cases := w.Cases()
		if last := cases[len(cases)-1]; len(cases) != keptClosed+1 || len(last.Ereports) != keptFirst+keptLatest || last.Outages != 300 {
			t.Errorf("%d cases, the last with %d ereports and %d outages", len(cases), len(last.Ereports), last.Outages)
		}
	})
}

func FuzzLimit(f *testing.F) {
	f.Add("6/2h")
	f.Fuzz(func(t *testing.T, text string) {
		var l, again Limit
		if l.UnmarshalText([]byte(text)) != nil {
			return
		}
		if printed, _ := l.MarshalText(); again.UnmarshalText(printed) != nil || again.N != l.N || (again.T-l.T).Abs() > time.Millisecond {
			t.Errorf("%q became %v, then %v", text, l, again)
		}
	})
}
