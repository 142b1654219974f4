package telemetry

import (
	"runtime"
	"slices"

	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A measure is one metric, under OpenTelemetry's name for it.
type measure struct {
	kind             kind
	name, unit, help string
	bounds           []float64 // of a histogram's buckets
}

type kind int

const (
	level kind = iota
	counter
	timeCounter // its values are nanoseconds, and are shown as seconds
	histogram
)

// measures is filled by define, and then only read.
var measures []*measure

func define(k kind, name, unit, help string, bounds ...float64) *measure {
	m := &measure{k, name, unit, help, bounds}
	measures = append(measures, m)
	return m
}

var (
	hwStatus    = define(level, "hw.status", "1", "1 for the state of service that the NIC is in, and 0 for the others.")
	hwUp        = define(level, "hw.network.up", "1", "1 if the link is up.")
	hwBandwidth = define(level, "hw.network.bandwidth.limit", "By/s", "Speed of the link.")
	hwErrors    = define(counter, "hw.errors", "{error}", "Bad frames, and faults that stopped the NIC.")
	hwIO        = define(counter, "hw.network.io", "By", "Bytes carried.")
	hwPackets   = define(counter, "hw.network.packets", "{packet}", "Frames carried.")

	nicInfo      = define(level, "nicwarden.info", "", "1, under the driver and firmware that the NIC runs now.")
	nicArmed     = define(level, "nicwarden.armed", "", "1 if the NIC is recovered, and 0 if it is only observed.")
	nicPaused    = define(level, "nicwarden.paused", "", "1 while an operator has the NIC paused.")
	nicSilent    = define(level, "nicwarden.silent", "", "1 while the neighbours of the NIC do not answer.")
	nicFailures  = define(counter, "nicwarden.failures", "{incident}", "Incidents for which the device is to blame, by the driver and firmware that it ran.")
	nicEreports  = define(counter, "nicwarden.ereports", "{ereport}", "Ereports, counting each error of a folded one.")
	nicResets    = define(counter, "nicwarden.resets", "{reset}", "Tries at a rung of the reset ladder.")
	nicOutages   = define(counter, "nicwarden.outages", "{outage}", "Losses of service.")
	nicUnplanned = define(counter, "nicwarden.outages.unplanned", "{outage}", "Losses of service, less the requested resets that went well.")
	nicDowntime  = define(timeCounter, "nicwarden.downtime", "s", "Length of the outages that have ended.")
	nicDropped   = define(counter, "nicwarden.dropped", "{frame}", "Frames dropped in drop-mode.")
	nicBusErrors = define(counter, "nicwarden.pcie.errors", "{error}", "PCI and AER errors of the NIC and its upstream port.")
	nicCases     = define(level, "nicwarden.cases.open", "{case}", "Open cases.")
	nicCase      = define(level, "nicwarden.case", "", "1 for each class of fault with an open case.")

	outageTime    = define(histogram, "nicwarden.outage.duration", "s", "From the first sign of a fault to service.", .25, .5, 1, 2, 3, 5, 10, 15, 30, 60, 300, 3600)
	detectionTime = define(histogram, "nicwarden.detection.duration", "s", "From the first sign of a fault to its ereport.", .25, .5, .75, 1, 2, 3, 5, 10, 60)

	loopsStuck     = define(level, "nicwarden.loops.stuck", "{loop}", "NICs whose supervision has stopped.")
	problems       = define(level, "nicwarden.problems", "{problem}", "The daemon's own troubles, as status lists them.")
	goroutines     = define(level, "nicwarden.goroutines", "{goroutine}", "Goroutines of the daemon.")
	exportFailures = define(counter, "nicwarden.export.failures", "{request}", "OTLP requests that failed.")
	exportBacklog  = define(level, "nicwarden.export.backlog", "{ereport}", "Ereports that wait to be exported.")
)

type label struct{ key, value string }

// A sink takes the value of one series. It may reorder the labels, and must not keep them.
type sink func(m *measure, value int64, labels []label)

func one(holds bool) int64 {
	if holds {
		return 1
	}
	return 0
}

// observe reads all but the histograms from the daemon. They cost nothing between two readings.
func (t *Telemetry) observe(put sink) {
	open := map[string][]fma.Class{}
	for _, c := range t.Cases() {
		if id := hardwareID(c.Address, c.MAC); c.State == fma.Open {
			open[id] = append(open[id], c.Class)
		}
	}
	var stuck int64
	n := nicObserver{sink: put}
	for _, v := range t.Vitals() {
		id := hardwareID(v.Address, v.MAC)
		stuck += one(v.Stuck)
		n.identity = [...]label{{"hw.id", id}, {"hw.name", v.Name}, {"hw.type", "network"}}
		n.state(v, open[id])
		t.tallies.mu.Lock() // For one NIC at a time, since Post waits for it.
		n.counts(v, t.tallies.of(id))
		n.failures(v, t.tallies.of(id))
		t.tallies.mu.Unlock()
	}
	t.tallies.sweep(t.Vitals)

	put(loopsStuck, stuck, nil)
	put(problems, int64(len(t.Trouble())), nil)
	put(goroutines, int64(runtime.NumGoroutine()), nil)
	for _, out := range t.statuses {
		put(exportFailures, out.failures.Load(), []label{{"nicwarden.signal", string(out.signal)}})
	}
	for _, f := range t.forwarders {
		put(exportBacklog, int64(f.backlog()), []label{{"nicwarden.signal", string(f.status.signal)}})
	}
}

// A nicObserver reports the series of one NIC.
type nicObserver struct {
	sink     sink
	identity [3]label
	scratch  []label
}

func (n *nicObserver) put(m *measure, value int64, more ...label) {
	n.scratch = append(append(n.scratch[:0], n.identity[:]...), more...)
	n.sink(m, value, n.scratch)
}

func (n *nicObserver) state(v supervisor.Vitals, open []fma.Class) {
	// An absent NIC is in none of the states.
	for state, service := range map[string]supervisor.Service{"ok": supervisor.OK, "degraded": supervisor.Degraded, "failed": supervisor.Lost} {
		n.put(hwStatus, one(v.Service == service), label{"hw.state", state})
	}
	n.put(hwUp, one(v.Link == "up"))
	if v.Speed != 0 && v.Link == "up" {
		n.put(hwBandwidth, int64(v.Speed)*1e6/8)
	}
	n.put(nicArmed, one(!v.Observe), label{"nicwarden.driver", v.Driver})
	n.put(nicPaused, one(v.Paused))
	n.put(nicSilent, one(v.Silent))
	n.put(nicDropped, int64(v.Dropped))
	n.put(nicCases, int64(len(open)))
	slices.Sort(open)
	for _, class := range slices.Compact(open) {
		n.put(nicCase, 1, label{"nicwarden.class", string(class)})
	}
}

func (n *nicObserver) counts(v supervisor.Vitals, t *tally) {
	c, rx, tx := v.Counters, label{"network.io.direction", "receive"}, label{"network.io.direction", "transmit"}
	n.put(hwIO, t.traffic[0].follow(c.RxBytes), rx)
	n.put(hwIO, t.traffic[1].follow(c.TxBytes), tx)
	n.put(hwPackets, t.traffic[2].follow(c.RxPackets), rx)
	n.put(hwPackets, t.traffic[3].follow(c.TxPackets), tx)
	n.put(hwErrors, t.traffic[4].follow(c.RxErrors), label{"error.type", "packet"}, rx)
	n.put(hwErrors, t.traffic[5].follow(c.TxErrors), label{"error.type", "packet"}, tx)
	n.put(hwErrors, t.fatal, label{"error.type", "fault"})
	n.put(nicOutages, t.outages)
	n.put(nicUnplanned, t.unplanned)
	n.put(nicDowntime, int64(t.downtime))
	for class, count := range t.ereports {
		n.put(nicEreports, count, label{"nicwarden.class", string(class)})
	}
	for r, count := range t.resets {
		n.put(nicResets, count, label{"nicwarden.rung", r.rung}, label{"nicwarden.result", string(r.result)})
	}
	for severity, count := range t.busErrors {
		n.put(nicBusErrors, count, label{"nicwarden.severity", severity})
	}
}

// failures carry their own labels, since a join would blame them on the firmware that came after.
func (n *nicObserver) failures(v supervisor.Vitals, t *tally) {
	put := func(m *measure, value int64, s software) {
		n.put(m, value, label{"nicwarden.driver", s.driver}, label{"hw.firmware_version", s.firmware})
	}
	for s, count := range t.failures {
		put(nicFailures, count, s)
	}
	if !v.FirmwareRead { // Each start would else add a series with no version.
		return
	}
	t.running = newSoftware(v.Driver, v.Firmware)
	put(nicInfo, 1, t.running)
	if t.failures[t.running] == 0 {
		put(nicFailures, 0, t.running)
	}
}
