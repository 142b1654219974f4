package integration

import (
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A stage is a point in TestFleet.
type stage string

const (
	faults      stage = "after the device faults"
	networkDown stage = "while three paths are cut"
	networkBack stage = "once they are mended"
)

const burstFrames, burstBytes = 200, 1400

// extrapolated bounds what rate() and increase() add at the ends of a series of six samples or more.
const extrapolated = 1.25

// hostInView narrows the panels that are held to one NIC's counters in the kernel.
var hostInView = map[string]int{"Traffic": unplugged, "Bad frames": flaky}

// expect gives the value of each query and alert, and the time for which it holds.
func (f *fleet) expect(s stage) (map[string]vector, time.Time) {
	want := f.expectOfHistory(s)
	received, sent := f.counter(unplugged, "rx_bytes"), f.counter(unplugged, "tx_bytes")
	bad := vector{}
	if most := f.badFrames(); most > 0 {
		bad["eth0 flaky"] = span{f.leastBad, most}
	}
	now := time.Now()
	seconds := now.Sub(f.since).Seconds()

	// A NIC is not counted while it is being reset, has no link, or its scrape fails.
	intel, virtio := f.firmware+" e1000e", "virtio_net"
	days := vector{intel: {1, 2}, virtio: {3, 5}}.scaled(seconds/86400, (seconds+1)/86400)
	perYear := func(failures float64, key string) span {
		return span{failures * 365 / days[key].high, failures * 365 / days[key].low}
	}
	maps.Copy(want, map[string]vector{
		"$instance": ones("flaky", "renamed", "dead", "mistyped", "cut", "deaf", "unplugged"),
		"$nic":      ones("eth0", "wan", "eth2", "eth3", "eth4", "eth5", "eth6"),

		"Hosts that hurt":      scalar(3),
		"Hosts not heard from": scalar(0),
		"Lost":                 scalar(1),
		"Degraded":             scalar(0),
		"NICs in service":      scalar(6),
		"Armed":                scalar(6),
		"Cases":                scalar(2),
		"Outages":              scalar(4),
		"What hurts":           ones("eth0 flaky open case", "eth2 dead out of service", "mistyped daemon in trouble"),
		"Open cases":           ones("eth0 flaky fault.io.device.unstable", "eth2 dead fault.io.device.dead"),

		"Hosts that lost their path": scalar(0),
		"Daemons heard from":         scalar(7),

		"Failures by driver and firmware A": {intel: perYear(3, intel), virtio: perYear(1, virtio)},
		"Failures by driver and firmware B": {intel: exactly(3), virtio: exactly(1)},
		"Failures by driver and firmware C": days,
		"Failures by driver and firmware D": {intel: exactly(2), virtio: exactly(5)},

		"NICs by state":        {"ok": exactly(6), "degraded": exactly(0), "failed": exactly(1)},
		"Traffic":              vector{"receive": {burstFrames * burstBytes, received}, "transmit": {burstFrames * burstBytes, sent}}.scaled(8/seconds, 8*extrapolated/seconds),
		"Bad frames":           bad.scaled(1/seconds, extrapolated/seconds),
		"Dropped in drop-mode": f.dropped.scaled(1/seconds, extrapolated/seconds),
		"PCIe errors":          {"correctable": exactly(1), "non-fatal": exactly(0), "fatal": exactly(0)},
		"Daemons' health A":    scalar(1),
		"Daemons' health B":    scalar(0),

		"NICLost":          ones("eth2 failed dead"),
		"NICDegraded":      {},
		"NICLinkDown":      {},
		"NICOutage":        vector{"eth0 flaky": exactly(2), "eth1 renamed": exactly(1), "eth2 dead": exactly(1)}.scaled(1, extrapolated),
		"NICCaseOpen":      ones("eth0 flaky fault.io.device.unstable", "eth2 dead fault.io.device.dead"),
		"NetworkPathLost":  {},
		"NicwardenSilent":  {},
		"NicwardenStuck":   {},
		"NicwardenTrouble": ones("mistyped"),
	})
	if s != faults {
		want["Hosts that lost their path"], want["NetworkPathLost"] = scalar(3), scalar(3)
	}
	if s == networkDown {
		maps.Copy(want["What hurts"], ones("cut not heard from", "eth5 deaf neighbours do not answer", "eth6 unplugged no link"))
		delete(want["$instance"], "cut")
		delete(want["$nic"], "eth4")
		maps.Copy(want, map[string]vector{
			"Hosts that hurt":                   scalar(6),
			"Hosts not heard from":              scalar(1),
			"Degraded":                          scalar(1),
			"NICs in service":                   scalar(4),
			"Armed":                             scalar(5),
			"Daemons heard from":                scalar(6),
			"Failures by driver and firmware D": {intel: exactly(2), virtio: exactly(3)},
			"NICs by state":                     {"ok": exactly(4), "degraded": exactly(1), "failed": exactly(1)},

			"NICDegraded":     ones("eth5 degraded deaf"),
			"NICLinkDown":     {"eth6 unplugged": exactly(0)},
			"NicwardenSilent": {"cut": exactly(0)},
		})
	}
	return want, now
}

// expectOfHistory gives the values that depend on the guest's pace, from the daemons' stored ereports.
func (f *fleet) expectOfHistory(s stage) map[string]vector {
	classes, paths, resets, downtime := vector{}, vector{}, vector{}, vector{}
	recovery, detection := map[string][]float64{}, map[string][]float64{}
	var unexported float64
	for i, m := range members {
		if i == cut && s == networkDown {
			continue
		}
		for _, e := range f.history(i) {
			nic, count := e.NIC+" "+m.name, float64(max(1, e.Count))
			classes.add(e.Class, count)
			if i == flaky {
				unexported++
			}
			if e.Class == "ereport.io.link.silent" || e.Class == "ereport.io.link.down" {
				paths.add(nic, count)
			}
			if ms, err := strconv.ParseFloat(e.Evidence["detected_ms"], 64); err == nil {
				detection[e.Driver] = append(detection[e.Driver], ms/1000)
			}
			if ms, err := strconv.ParseFloat(e.Evidence["outage_ms"], 64); err == nil && e.Class != "ereport.io.service.lost" {
				recovery[e.Driver] = append(recovery[e.Driver], ms/1000)
				downtime.add(nic, ms/1000)
				rungs := strings.FieldsFunc(e.Evidence["rungs"], func(r rune) bool { return r == ',' || r == ' ' })
				for n, rung := range rungs {
					if n == len(rungs)-1 {
						resets.add("ok "+rung, 1)
					} else {
						resets.add("failed "+rung, 1)
					}
				}
			}
		}
	}
	recoveryBounds, detectionBounds := []float64{0, .25, .5, 1, 2, 3, 5, 10, 15, 30, 60, 300, 3600}, []float64{0, .25, .5, .75, 1, 2, 3, 5, 10, 60}
	return map[string]vector{
		"Ereports":               classes,
		"Paths lost":             paths,
		"Resets":                 resets,
		"Longest out of service": downtime.scaled(1, extrapolated),
		"Time to recover A":      quantiles(0.5, recoveryBounds, recovery),
		"Time to recover B":      quantiles(0.95, recoveryBounds, recovery),
		"Time to detect A":       quantiles(0.5, detectionBounds, detection),
		"Time to detect B":       quantiles(0.95, detectionBounds, detection),
		"Daemons' health C":      scalar(unexported),
		"NicwardenExportBehind":  {"flaky logs": exactly(unexported)},
	}
}

// quantiles takes each driver's times to be spread evenly within their buckets.
func quantiles(q float64, bounds []float64, times map[string][]float64) vector {
	v := vector{}
	for driver, all := range times {
		var buckets []int
		for _, seconds := range all {
			bucket, _ := slices.BinarySearch(bounds[1:], seconds)
			buckets = append(buckets, bucket)
		}
		slices.Sort(buckets)
		rank := q * float64(len(all))
		bucket := buckets[int(math.Ceil(rank))-1]
		below, _ := slices.BinarySearch(buckets, bucket)
		upTo, _ := slices.BinarySearch(buckets, bucket+1)
		low, high := bounds[bucket], bounds[min(bucket+1, len(bounds)-1)]
		v[driver] = exactly(low + (high-low)*(rank-float64(below))/float64(upTo-below))
	}
	return v
}
