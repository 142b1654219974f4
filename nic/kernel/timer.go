package kernel

import (
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/bpftimer"
)

const (
	// idleFrames in rateWindow are the daemon's own, or too few for polling to see them stop.
	idleFrames = 12
	rateWindow = 1900 * time.Millisecond // A routine sample may be early.
	// retryTimer is the wait after a timer could not be started.
	retryTimer = 5 * time.Minute
)

// UseTimer has the kernel watch the device between samples, if it can.
func (d *device) UseTimer() { d.timed.Store(true) }

// Timer reports whether the kernel watches the device, and what keeps it from watching all of it.
func (d *device) Timer() (running bool, lacks string) {
	b := d.bound.Load()
	if b == nil {
		return false, ""
	}
	t := &b.timer
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.timer != nil, t.lacks
}

// A timer is the kernel's watch on one interface.
type timer struct {
	mu       sync.Mutex
	timer    *bpftimer.Timer // guarded by mu
	queues   int             // guarded by mu; that the last start asked for
	lacks    string          // guarded by mu
	dueAt    time.Time       // guarded by mu; the next start, if the queues stay
	starting bool            // guarded by mu
	closed   bool            // guarded by mu

	// These belong to Sample.
	sent, received, arrivals rate
}

// sampleTimer adds what the kernel has seen. It is called with b.mu held.
func (d *device) sampleTimer(b *binding, s *nic.Sample, now time.Time) {
	t, queues := &b.timer, 0
	if s.Accounted {
		queues = len(s.Queues)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if (queues != t.queues || t.timer == nil && !now.Before(t.dueAt)) && !t.starting && !d.dropping.Load() {
		t.starting, t.queues = true, queues
		go d.startTimer(b, queues)
	}
	if t.timer == nil {
		return
	}
	r, err := t.timer.Read()
	if err != nil {
		return
	}
	s.RxStopped, s.Arrivals = r.RxStopped, uint64(r.Arrivals)
	covered := queues > 0 && len(r.Queues) == queues
	for i := 0; covered && i < queues; i++ {
		s.Queues[i].Completed, s.Queues[i].Stalled = uint64(r.Queues[i].Completed), r.Queues[i].Stalled
	}
	sending := t.sent.above(idleFrames, s.TxPackets, now)
	// XDP takes its frames before the timer's filter.
	heard := t.arrivals.above(2, s.Arrivals, now)
	unseen := t.received.above(10*idleFrames, s.RxPackets, now) && !heard
	s.Watched = (covered || b.driverLink == 0 || !sending) && !unseen && // A virtual interface has no ring to hang.
		(b.pci == nil || !b.pci.Repeating())
}

// A rate follows a counter over stretches of rateWindow.
type rate struct {
	from uint64
	at   time.Time
	high bool
}

// above reports whether it has risen by more than limit in this stretch or the last.
func (r *rate) above(limit, count uint64, now time.Time) bool {
	over := now.Sub(r.at) >= rateWindow
	if many := count-r.from > limit; many || over {
		r.high = many
	}
	if over {
		r.from, r.at = count, now
	}
	return r.high
}

// startTimer makes do without the queues if it must.
func (d *device) startTimer(b *binding, queues int) {
	var lacks string
	started, err := d.host.alarms.Start(b.index, queues, d.waker.alert)
	if err != nil && queues > 0 {
		lacks = "polled while it transmits: " + err.Error()
		started, err = d.host.alarms.Start(b.index, 0, d.waker.alert)
	}
	if err != nil {
		lacks = err.Error()
	} else if queues == 0 && b.driverLink != 0 {
		lacks = "polled while it transmits: its driver has shown no byte queue limits"
	}
	t := &b.timer
	t.mu.Lock()
	old := started
	if !t.closed {
		old, t.timer = t.timer, started
	}
	t.starting, t.lacks, t.dueAt = false, lacks, time.Now().Add(retryTimer)
	t.mu.Unlock()
	if old != nil {
		old.Close()
	}
}

func (t *timer) close() {
	t.mu.Lock()
	old := t.timer
	t.timer, t.closed = nil, true
	t.mu.Unlock()
	if old != nil {
		go old.Close()
	}
}
