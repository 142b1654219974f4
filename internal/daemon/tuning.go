package daemon

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/collector"
	"github.com/nicwarden/nicwarden/internal/base/when"
)

// beFrugal trades speed that the daemon does not need for memory and idle time.
// A second processor would be woken, to no purpose, for every sample.
func beFrugal() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(1)
	}
	if os.Getenv("GOGC") == "" {
		collector.BeFrugal()
	}
	// Else the runtime wakes twice for each timer, and its monitor every 20 µs
	// during a sample. New threads inherit it. It needs CAP_SYS_NICE, so the unit sets it itself.
	const slack = "2000000" // ns
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", []byte(slack), 0)
	}
}

// housekeepingEvery is a multiple of the beat on which healthy NICs are sampled.
const housekeepingEvery = 4 * time.Second

// afterAligned is time.After for housekeeping, which then shares a wake-up with the samples.
func afterAligned(every time.Duration) <-chan time.Time { return time.After(when.UntilBeat(every)) }

// shrinkAfterStart gives back the heap that the start and the first readings have
// needed. The runtime would take minutes over that, and wake for it.
func shrinkAfterStart(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-afterAligned(3 * housekeepingEvery):
		debug.FreeOSMemory()
	}
}
