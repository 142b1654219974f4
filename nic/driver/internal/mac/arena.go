package mac

const (
	arenaSize = 1 << 20
	// slotSize holds the longest frame that a TAP gives, and its header.
	slotSize = 66 << 10
	// mostHeaders is the most that a chip takes for the headers of a frame to segment.
	mostHeaders = 240
	mostFlights = 512
)

// A flight is a frame that the chip has and has not completed.
type flight struct {
	start, length int // in the arena
	frames, bytes int // on the wire
	to            cast
	write         uint32 // the request that it completes, if not 0
}

// An arena holds the frames in flight back to back, in a ring, so that the TAP
// can be read straight into it before a frame's length is known.
type arena struct {
	Buffer
	head     int // where the next slot starts
	flights  [mostFlights]flight
	oldest   int
	flying   int
	inflight int // bytes
}

// slot returns room for any frame, if there is that much. It starts on a
// multiple of four, and a frame's headers lie within one page.
func (a *arena) slot() (Buffer, bool) {
	if a.flying == 0 {
		a.head = 0 // Which is likely to be in the cache.
		return a.Slice(0, slotSize), true
	}
	a.head = (a.head + 63) &^ 63
	if a.head%Page > Page-2*mostHeaders {
		a.head = (a.head + Page) &^ (Page - 1)
	}
	tail := a.flights[a.oldest].start
	if a.head > tail && a.head+slotSize > len(a.Bytes) && tail > slotSize+Page {
		a.head = 0
	}
	if a.flying == mostFlights || a.head+slotSize > len(a.Bytes) || a.head <= tail && a.head+slotSize+Page >= tail {
		return Buffer{}, false
	}
	return a.Slice(a.head, slotSize), true
}

// launch takes the latest slot for a frame that follows its virtio header.
func (a *arena) launch(f flight) {
	f.start = a.head
	a.head += virtioHeader + f.length
	a.flights[(a.oldest+a.flying)%mostFlights] = f
	a.flying++
	a.inflight += f.length
}

// land frees the oldest flight.
func (a *arena) land() flight {
	f := a.flights[a.oldest]
	a.oldest = (a.oldest + 1) % mostFlights
	a.flying--
	a.inflight -= f.length
	return f
}
