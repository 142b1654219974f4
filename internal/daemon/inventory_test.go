package daemon

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/state"
)

// An inventoryHost outlives its daemons and its boots.
type inventoryHost struct {
	scan
	t         *testing.T
	inventory *inventory
	notes     map[string]json.RawMessage
	records   map[string]state.Record
	places    map[string]kernel.Place
	firmware  []string
	machine   string
	posted    []ereports.Ereport
}

func (h *inventoryHost) Notes() (map[string]json.RawMessage, bool) { return maps.Clone(h.notes), true }
func (h *inventoryHost) PutNote(key string, v json.RawMessage)     { h.notes[key] = v }
func (h *inventoryHost) Sync(context.Context) error                { return nil }
func (h *inventoryHost) Get(id nic.Identity) state.Record          { return h.records[id.Key()] }

func (h *inventoryHost) start(boot string) {
	manager := fma.New(fma.Config{Store: h, Post: func(e ereports.Ereport) { h.posted = append(h.posted, e) }, Opened: func(fma.Case) {}}, fma.DefaultPolicy())
	h.inventory = &inventory{boot: boot, machine: h.machine, store: h, manager: manager,
		placeAt: func(address string) kernel.Place { return h.places[address] }, firmware: func(string) []string { return h.firmware }}
}

// after lets time pass, and checks the ends of the classes that were posted.
func (h *inventoryHost) after(d time.Duration, want string) []ereports.Ereport {
	h.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(inventoryEvery) {
		h.inventory.update(h.scan)
	}
	var ends []string
	posted := h.posted
	for _, e := range posted {
		ends = append(ends, string(e.Class[strings.LastIndex(string(e.Class), ".")+1:]))
	}
	if got := strings.Join(ends, " "); got != want {
		h.t.Fatalf("got %q, want %q", got, want)
	}
	h.posted = nil
	return posted
}

func (h *inventoryHost) close(name string, how fma.State) {
	h.t.Helper()
	if _, err := h.inventory.manager.Close(h.t.Context(), name, how); err != nil {
		h.t.Fatal(err)
	}
}

func onInventoryHost(t *testing.T, f func(h *inventoryHost)) {
	synctest.Test(t, func(t *testing.T) {
		h := &inventoryHost{t: t, notes: map[string]json.RawMessage{}, records: map[string]state.Record{}, places: map[string]kernel.Place{}, machine: "one"}
		h.start("first")
		f(h)
	})
}

const slot1, slot2, slot3 = "0000:01:00.0", "0000:02:00.0", "0000:03:00.0"

func cardAt(address, mac string) kernel.Interface {
	return kernel.Interface{Identity: nic.Identity{Name: "en" + mac, Address: address, MAC: mac}, Physical: true}
}

var driverless = []kernel.Missing{{Address: slot1, Why: "no driver is bound to it"}}

func TestAMissingNICIsReportedOnceInABootUntilItComes(t *testing.T) {
	onInventoryHost(t, func(h *inventoryHost) {
		h.missing, h.firmware = driverless, []string{"qed/init.bin"}
		h.after(comeWithin-inventoryEvery, "")
		if e := h.after(time.Hour, "fw_missing opened")[0]; !strings.Contains(e.Detail, "qed/init.bin") || e.NIC != slot1 {
			t.Errorf("got %+v", e)
		}
		h.start("first")
		h.after(time.Hour, "")
		h.firmware = nil
		h.start("second")
		h.after(time.Hour, "probe_failed")
		h.close(slot1, fma.Repaired)
		h.after(time.Hour, "closed probe_failed opened")
		h.missing, h.present = nil, []kernel.Interface{cardAt(slot1, "a")}
		h.after(time.Hour, "closed")
	})
}

func TestASlowProbeIsAwaitedWithThoseBehindIt(t *testing.T) {
	onInventoryHost(t, func(h *inventoryHost) {
		h.missing = append(slices.Clone(driverless), kernel.Missing{Address: slot2, Driver: "mlx5_core"})
		h.after(2*time.Minute, "")
		h.after(time.Minute, "probe_failed opened probe_failed opened")
	})
}

func TestADismissalLastsUntilTheNICHasCome(t *testing.T) {
	onInventoryHost(t, func(h *inventoryHost) {
		h.missing = driverless
		h.after(time.Minute, "probe_failed opened")
		h.close("01:00.0", fma.Acquitted)
		h.after(time.Hour, "closed")
		h.start("second")
		h.after(time.Hour, "")
		h.missing, h.present = nil, []kernel.Interface{cardAt(slot1, "a")}
		h.after(time.Minute, "")
		h.missing, h.present = driverless, nil
		h.start("third")
		h.after(time.Minute, "probe_failed opened")
		h.close("ena", fma.Acquitted)
		h.missing = nil
		h.after(time.Hour, "closed")
	})
}

func TestADismissalOutlastsAGuestsUseOfTheNIC(t *testing.T) {
	onInventoryHost(t, func(h *inventoryHost) {
		h.missing = driverless
		h.after(time.Minute, "probe_failed opened")
		h.close(slot1, fma.Acquitted)
		h.after(time.Minute, "closed")
		h.missing, h.places[slot1] = nil, kernel.Place{InUse: true}
		h.after(time.Minute, "")
		h.missing, h.places[slot1] = driverless, kernel.Place{}
		h.start("second")
		h.after(time.Hour, "")
	})
}

func TestAReportedNICIsNoReasonToPollQuickly(t *testing.T) {
	onInventoryHost(t, func(h *inventoryHost) {
		h.missing = driverless
		before := h.inventory.update(h.scan)
		h.after(time.Minute, "probe_failed opened")
		if after := h.inventory.update(h.scan); !before || after {
			t.Errorf("waiting: %v before the report, and %v after", before, after)
		}
	})
}

func TestWhatAnOperatorUnbindsOrHasDrivenIsNotMissing(t *testing.T) {
	onInventoryHost(t, func(h *inventoryHost) {
		h.present = []kernel.Interface{cardAt(slot1, "a")}
		h.after(time.Minute, "")
		h.present, h.held = nil, []string{slot2}
		h.missing = append(slices.Clone(driverless), kernel.Missing{Address: slot2})
		h.after(time.Hour, "")
		h.start("first")
		h.after(time.Hour, "")
	})
}

func TestTheNICsOfTheLastBoot(t *testing.T) {
	a, b := cardAt(slot1, "a"), cardAt(slot2, "b")
	for name, c := range map[string]struct {
		before, reboot func(*inventoryHost)
		now            []kernel.Interface
		gone           bool
	}{
		"the same":                 {now: []kernel.Interface{a, b}},
		"one is gone":              {now: []kernel.Interface{b}, gone: true},
		"the next took its place":  {now: []kernel.Interface{cardAt(slot1, "b")}, gone: true},
		"moved":                    {now: []kernel.Interface{b, cardAt(slot3, "a")}},
		"replaced":                 {now: []kernel.Interface{b, cardAt(slot1, "c")}},
		"given to a guest":         {now: []kernel.Interface{b}, reboot: func(h *inventoryHost) { h.places[slot1] = kernel.Place{InUse: true} }},
		"the disk in another host": {now: []kernel.Interface{cardAt(slot3, "c")}, reboot: func(h *inventoryHost) { h.machine = "another" }},
		"a port representor":       {now: []kernel.Interface{a, b}, before: func(h *inventoryHost) { h.present = append(h.present, cardAt(slot1, "")) }},
		"a VF":                     {now: []kernel.Interface{b}, before: func(h *inventoryHost) { h.places[slot1] = kernel.Place{OnRequest: true} }},
		"unplugged before":         {now: []kernel.Interface{b}, before: func(h *inventoryHost) { h.present = h.present[1:] }},
		"dead before": {now: []kernel.Interface{b}, gone: true, before: func(h *inventoryHost) {
			h.present, h.records[a.Key()] = h.present[1:], state.Record{Told: state.Told{Lost: 1}}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			onInventoryHost(t, func(h *inventoryHost) {
				h.present = []kernel.Interface{a, b}
				for _, step := range []func(*inventoryHost){c.before, c.reboot} {
					h.after(time.Minute, "")
					if step != nil {
						step(h)
					}
				}
				h.present = c.now
				h.start("second")
				if !c.gone {
					h.after(time.Hour, "")
				} else if e := h.after(time.Hour, "probe_failed opened")[0]; e.NIC != a.Name || e.MAC != a.MAC {
					t.Errorf("got %+v", e)
				}
			})
		})
	}
}

func TestOnlyANameThatNoNICHasHadIsATypo(t *testing.T) {
	records := []state.Record{{Identity: cardAt(slot2, "b").Identity, Boot: "an earlier one"}}
	for name, refused := range map[string]bool{"enb": false, "en*": false, "01:00.0": false, "enc": true, slot3: true} {
		misses := []miss{{name: name, error: nic.ErrAbsent}}
		if err := unknownName(misses, nil, awaited(misses, records, func() []kernel.Missing { return driverless })...); (err != nil) != refused {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAPausedNICIsMissedOnlyAfterItsPause(t *testing.T) {
	onInventoryHost(t, func(h *inventoryHost) {
		card := cardAt(slot1, "a")
		h.present = []kernel.Interface{card}
		h.after(time.Minute, "")
		h.records[card.Key()] = state.Record{PausedUntil: time.Now().Add(time.Hour)}
		h.missing, h.present = driverless, nil
		h.start("second")
		h.after(time.Hour, "")
		h.after(time.Minute, "probe_failed opened")
	})
}
