package mac

import (
	"time"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

// longestChain is more than any chip takes for one frame.
const longestChain = 16 << 10

// A Verdict is what a chip says of a buffer.
type Verdict uint8

// The parts of a Verdict.
const (
	More     Verdict = 1 << iota // the frame goes on in the next buffer
	Damaged                      // the chip's own counters say how
	Verified                     // its TCP checksum is right
)

// A Receiver takes a chip's frames to the host, in order.
type Receiver struct {
	counters *Counters
	merger   merger
	mirror   mirror
	longest  int // 0 while the interface is down

	chain  []byte // a frame of several buffers, so far
	now    int64  // of this batch, once it is needed
	failed bool   // a buffer of the chain was damaged
}

// Deliver takes the next buffer.
func (r *Receiver) Deliver(data []byte, v Verdict) error {
	if v&More == 0 && len(r.chain) == 0 {
		r.frame(data, v)
		return nil
	}
	if len(r.chain)+len(data) > longestChain {
		return Invalid("a received frame goes on beyond %d bytes", longestChain)
	}
	r.chain, r.failed = append(r.chain, data...), r.failed || v&Damaged != 0
	if v&More == 0 {
		if !r.failed {
			r.frame(r.chain, v)
		}
		r.merger.flush() // The next chain will overwrite this one.
		r.chain, r.failed = r.chain[:0], false
	}
	return nil
}

func (r *Receiver) frame(frame []byte, v Verdict) {
	switch {
	case v&Damaged != 0, r.longest == 0:
	case len(frame) < frames.Shortest:
		r.counters.Add(TooShort, 1)
	case len(frame) > r.longest:
		r.counters.Add(TooLong, 1)
	default:
		r.counters.count(statReceived, castOf(frame), 1, len(frame))
		if r.mirror.on {
			if r.now == 0 {
				r.now = time.Now().UnixNano()
			}
			r.mirror.add(frame, r.now)
		}
		r.merger.add(frame, v&Verified != 0)
	}
}

// flush ends a batch, and lets go of its buffers.
func (r *Receiver) flush() {
	r.merger.flush()
	r.now = 0
}

// mirrorSize is what a gigabit brings in 16 ms.
const mirrorSize = 2 << 20

// A mirror keeps copies of frames until the supervisor reads them. A slow
// supervisor loses copies, and never holds up the host's own traffic.
type mirror struct {
	on bool
	// Frames are added to one half while the other is read.
	filling, draining []byte
	drained           int
	lost              uint64
}

func (m *mirror) set(on bool) {
	if on != m.on {
		*m = (mirror{on: on})
		if on {
			m.filling, m.draining = make([]byte, 0, mirrorSize), make([]byte, 0, mirrorSize)
		}
	}
}

func (m *mirror) add(frame []byte, at int64) {
	if len(m.filling)+frames.Header+len(frame) > cap(m.filling) {
		m.lost++
		return
	}
	m.filling = frames.Append(m.filling, frame, at)
}

// take returns up to most bytes of frames, which last until the next call.
func (m *mirror) take(most int) (batch []byte, lost uint64) {
	if m.drained == len(m.draining) {
		m.filling, m.draining, m.drained = m.draining[:0], m.filling, 0
	}
	batch = m.draining[m.drained:]
	batch = batch[:frames.Fit(batch, most)]
	if len(batch) > 0 {
		lost, m.lost = m.lost, 0
	}
	m.drained += len(batch)
	return batch, lost
}
