package telemetry

import (
	"cmp"
	"strings"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/loss"
	"github.com/nicwarden/nicwarden/internal/base/timeline"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

// tallies count ereports by NIC. The SDK's own counters would keep the series
// of a NIC that has gone.
type tallies struct {
	mu   sync.Mutex
	nics map[string]*tally // guarded by mu; by hardwareID
	kept int               // guarded by mu; by the last sweep
}

type reset struct {
	rung   string
	result timeline.Result
}

// software is what a NIC runs.
type software struct{ driver, firmware string }

// newSoftware gives names that are shown alike one series.
func newSoftware(driver, firmware string) software {
	return software{strings.ToValidUTF8(driver, "\uFFFD"), strings.ToValidUTF8(firmware, "\uFFFD")}
}

type tally struct {
	ereports  map[ereports.Class]int64
	resets    map[reset]int64
	busErrors map[string]int64 // by severity
	failures  map[software]int64
	failed    ereports.ENA // of the last of those
	running   software     // at the last reading
	fatal     int64
	outages   int64
	unplanned int64 // those of outages that were no requested reset
	downtime  time.Duration
	lost      ereports.ENA // of the last outage
	origins   loss.Origins // of that, shared by the NICs that it hit; nil once it is among unplanned
	traffic   [6]rising
}

// newTally starts at zero what alerts rest on, since increase() does not see
// the first point of a series.
func newTally() *tally {
	t := &tally{ereports: map[ereports.Class]int64{}, resets: map[reset]int64{}, busErrors: map[string]int64{}, failures: map[software]int64{}}
	for _, class := range []ereports.Class{ereports.DeviceStall, ereports.DeviceNoResponse, ereports.LinkDown, ereports.LinkSilent,
		ereports.ServiceLost, ereports.ServiceDegraded, ereports.ServiceRestored} {
		t.ereports[class] = 0
	}
	for _, rung := range nic.Ladder() {
		t.resets[reset{string(rung), timeline.OK}], t.resets[reset{string(rung), timeline.Failed}] = 0, 0
	}
	for _, severity := range []nic.Severity{nic.Correctable, nic.NonFatal, nic.Fatal} {
		t.busErrors[severity.String()] = 0
	}
	return t
}

// of is called with mu held.
func (ts *tallies) of(id string) *tally {
	if ts.nics == nil {
		ts.nics = map[string]*tally{}
	}
	if ts.nics[id] == nil {
		ts.nics[id] = newTally()
	}
	return ts.nics[id]
}

// sweep forgets the NICs that have gone, whenever the tallies have doubled.
func (ts *tallies) sweep(vitals func() []supervisor.Vitals) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if len(ts.nics) <= 2*ts.kept {
		return
	}
	present := map[string]*tally{}
	for _, v := range vitals() {
		id := hardwareID(v.Address, v.MAC)
		present[id] = ts.of(id)
	}
	ts.nics, ts.kept = present, len(present)
}

func (ts *tallies) add(e ereports.Ereport) {
	_, cause := milliseconds(e, ereports.DetectedMS)
	length, ended := outage(e)

	ts.mu.Lock()
	defer ts.mu.Unlock()
	id := hardwareID(e.Address, e.MAC)
	t, n := ts.of(id), int64(max(1, e.Count))
	t.ereports[e.Class] += n
	if _, graded := t.busErrors[e.Evidence["severity"]]; graded && strings.HasPrefix(string(e.Class), string(ereports.BusPrefix)) {
		t.busErrors[e.Evidence["severity"]] += n
	}
	switch {
	case cause:
		t.fatal++
	case ended:
		t.downtime += length
	case e.Class == ereports.ServiceLost && e.ENA != t.lost:
		t.outages, t.lost, t.origins = t.outages+1, e.ENA, ts.originsOf(e.ENA)
	}
	if blamesDevice(e) && e.ENA != t.failed {
		t.failed = e.ENA
		t.failures[newSoftware(e.Driver, cmp.Or(e.Evidence["firmware_version"], t.running.firmware))]++
	}
	if t.origins != nil && e.ENA == t.lost {
		t.judge(id, e)
	}
	for _, step := range timeline.Parse(e.Evidence[timeline.Key]) {
		if rung, ok := step.Rung(); ok {
			t.resets[reset{rung, step.Result}]++
		}
	}
}

// blamesDevice leaves out what the network, an operator or a physical function may have caused.
func blamesDevice(e ereports.Ereport) bool {
	return e.Fatal && e.Evidence[ereports.Hearsay] == "" && e.Evidence[ereports.WhilePaused] == "" && e.Class != ereports.DevicePFReset
}

// originsOf is called with mu held.
func (ts *tallies) originsOf(ena ereports.ENA) loss.Origins {
	for _, t := range ts.nics {
		if t.lost == ena && t.origins != nil {
			return t.origins
		}
	}
	return loss.Origins{}
}

// judge counts the loss in hand as unplanned, as soon as an ereport of it shows that.
func (t *tally) judge(id string, e ereports.Ereport) {
	if e.Class == ereports.ServiceLost {
		t.origins.Lost(id, e.Detail)
	}
	length, _ := milliseconds(e, ereports.OutageMS)
	if !t.origins.Requested(id, length) {
		t.unplanned, t.origins = t.unplanned+1, nil
	}
}

// A rising counter follows one that a reset takes back to zero.
type rising struct{ before, last uint64 }

func (r *rising) follow(now uint64) int64 {
	if now < r.last {
		r.before += r.last
	}
	r.last = now
	return int64(r.before + now)
}
