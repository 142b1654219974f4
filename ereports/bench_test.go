package ereports

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
	"time"
)

// filled returns a log of n ereports, one every ten seconds up to noon. One NIC
// and one class are rare, and so spread over all of it.
func filled(b *testing.B, n int) *Log {
	l := open(b, filepath.Join(b.TempDir(), "ereports.db"))
	classes := []Class{DeviceStall, ServiceLost, ServiceRestored, LinkDown, LinkUp, BusPrefix + "dl.btlp"}
	for i := range n {
		e := Ereport{Time: noon.Add(time.Duration(i-n) * 10 * time.Second), Class: classes[i%len(classes)], ENA: ENA(1 + i/3),
			NIC: fmt.Sprint("eth", i/3%8), Address: fmt.Sprintf("0000:%02x:00.0", i/3%8), MAC: "02:00:00:00:00:01", Driver: "e1000e",
			Detail: "transmit stall: queue 0 has 1514 bytes in flight and nothing completes", Evidence: map[string]string{OutageMS: "3012"}}
		switch i % (n / 120) {
		case 1:
			e.NIC = "rare"
		case 2:
			e.Class = DeviceThermal
		}
		l.Post(e)
		if i%bufferSize == bufferSize-1 || i == n-1 {
			must(b, l.writer.Sync(context.Background()))
		}
	}
	return l
}

func resident(b *testing.B) float64 {
	statm, err := os.ReadFile("/proc/self/statm")
	must(b, err)
	var size, pages float64
	_, err = fmt.Sscan(string(statm), &size, &pages)
	must(b, err)
	return pages * float64(os.Getpagesize()) / (1 << 20)
}

// export returns the most memory that was resident, in MiB.
func export(b *testing.B, l *Log, want int) (most float64) {
	l.file.Release()
	debug.FreeOSMemory()
	out, n := json.NewEncoder(io.Discard), 0
	for e, err := range l.Read(Query{}) {
		must(b, err)
		must(b, out.Encode(e))
		n++
		if n%500 == 0 {
			most = max(most, resident(b))
		}
	}
	if n != want {
		b.Fatalf("exported %d of %d", n, want)
	}
	return most
}

// BenchmarkHistory prints a table of docs/performance.md. Run it with -benchtime=1x.
func BenchmarkHistory(b *testing.B) {
	const few, many, rounds = 100_000, 1_000_000, 101
	small, large := filled(b, few), filled(b, many)
	table := "| query | 100,000 | 1,000,000 | ratio | the same after a rest |\n|---|---|---|---|---|\n"
	for _, c := range []struct {
		name string
		q    Query
		want int
	}{
		{"the last hour", Query{Since: noon.Add(-time.Hour)}, 360},
		{"newest 100 of a busy NIC", Query{NICs: []string{"eth3"}, Newest: 100}, 100},
		{"newest 100 of a rare NIC", Query{NICs: []string{"rare"}, Newest: 100}, 100},
		{"newest 100 of a common class", Query{Classes: []string{"stall"}, Newest: 100}, 100},
		{"newest 100 of a rare class", Query{Classes: []string{"thermal"}, Newest: 100}, 100},
	} {
		medians := func(before func(*Log)) (atFew, atMany float64) {
			var times [2][]time.Duration
			for range rounds {
				for i, l := range []*Log{small, large} {
					before(l)
					began := time.Now()
					if got := len(details(b, l, c.q)); got != c.want {
						b.Fatalf("%s: %d ereports", c.name, got)
					}
					times[i] = append(times[i], time.Since(began))
				}
			}
			slices.Sort(times[0])
			slices.Sort(times[1])
			return times[0][rounds/2].Seconds() * 1e3, times[1][rounds/2].Seconds() * 1e3
		}
		atFew, atMany := medians(func(*Log) {})
		restedFew, restedMany := medians(func(l *Log) { l.file.Release() })
		table += fmt.Sprintf("| %s | %.1f ms | %.1f ms | %.2f | %.1f ms, %.1f ms, %.2f |\n", c.name, atFew, atMany, atMany/atFew, restedFew, restedMany, restedMany/restedFew)
		if max(atMany, restedMany) > 50 || atMany > 2*atFew || restedMany > 2*restedFew {
			b.Errorf("%s takes %.1f ms, against %.1f ms; after a rest %.1f ms, against %.1f ms", c.name, atMany, atFew, restedMany, restedFew)
		}
	}
	large.file.Release()
	atFew, atMany := export(b, small, few), export(b, large, many)
	table += fmt.Sprintf("| resident memory in a full export | %.0f MiB | %.0f MiB | %.2f | |\n", atFew, atMany, atMany/atFew)
	if atMany > 1.5*atFew {
		b.Errorf("an export holds %.0f MiB, against %.0f MiB", atMany, atFew)
	}
	fmt.Print("\n" + table + "\n")
}
