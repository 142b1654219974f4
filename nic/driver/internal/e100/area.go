package e100

import "github.com/nicwarden/nicwarden/nic/driver/internal/mac"

const (
	areaSize = 1024
	// frameRoom is even, as the chip needs, and more than any frame that is taken.
	frameRoom = 1536
)

// An area is the receive frame area: a ring of descriptors, each just before its
// buffer. The one at last is marked as the end. Those from there to next await Refill.
type area struct {
	pool       mac.Pool
	next, last int
	started    bool
	stopped    bool // the unit was not ready, at the last look
	starting   bool // it was told to start, and has had neither a frame nor a tick since
	restarts   uint64
	futile     int // restarts since a frame last came
	vanished   int // dumps that have counted stored frames, since one last came
	unseen     int // frames that dumps have counted as stored, less those that came
	skipped    int // ticks for which a later descriptor has been complete
}

func (a *area) header(i int) mac.Buffer { return a.pool.Head(i%areaSize, receiveHeader) }

func (a *area) complete(i int) bool { return mac.Load16(a.header(i).Bytes)&statusComplete != 0 }

// lend writes a whole descriptor, since the device could have changed any of it.
func (a *area) lend(i int, flags uint32) {
	h := a.header(i).Bytes
	le.PutUint32(h, flags<<24)
	le.PutUint32(h[atLink:], uint32(a.header(i+1).Address))
	le.PutUint32(h[atData:], 0xffffffff)
	le.PutUint32(h[atCount:], frameRoom<<16)
}

func (a *area) start() {
	for a.last = 0; a.last < areaSize-1; a.last++ {
		a.lend(a.last, 0)
	}
	a.lend(a.last, flagEnd)
}

func (c *chip) Receive(budget int, to *mac.Receiver) (n int, err error) {
	a := &c.area
	for n < budget && a.complete(a.next+n) {
		n++
	}
	// Reading a register also waits for all that the device wrote before.
	a.stopped = c.Read8(regStatus)&receiverState != receiverReady
	for i := 0; i < n && err == nil; i++ {
		h := a.header(a.next).Bytes
		length, verdict := int(mac.Load16(h[atCount:])&countMask), mac.Verdict(0)
		if length > frameRoom {
			return i, mac.Invalid("receive descriptor %d has the length %d", a.next, length)
		}
		if mac.Load16(h)&statusOK == 0 {
			verdict = mac.Damaged
		} else {
			a.unseen--
		}
		err = to.Deliver(a.pool.Buffer(a.next).Bytes[:length], verdict)
		a.next, a.futile, a.vanished, a.skipped, a.starting = (a.next+1)%areaSize, 0, 0, 0, false
	}
	return n, err
}

func (c *chip) Refill() error {
	a := &c.area
	if end := (a.next + areaSize - 1) % areaSize; end != a.last {
		for i := (a.last + 1) % areaSize; i != end; i = (i + 1) % areaSize {
			a.lend(i, 0)
		}
		a.lend(end, flagEnd)
		// If the device has read the old mark already, it stops there and is started again.
		mac.Store8(a.header(a.last).Bytes[atFlags:], 0)
		a.last = end
	}
	if !a.stopped || !a.started || a.starting {
		return nil
	}
	return c.restart()
}

// restart starts the unit at the first descriptor that it has not filled.
func (c *chip) restart() error {
	a := &c.area
	for i := a.next; i < a.next+areaSize; i++ {
		if a.complete(i) {
			continue
		}
		if a.started {
			a.restarts++
		}
		a.started, a.starting = true, true
		a.futile++
		return c.command(receiverStart, a.header(i).Address)
	}
	return nil
}

// account takes a dump's count of stored frames. A unit that has stored some elsewhere and then
// fallen quiet may be stuck there, and still say that it is ready. Once stopped, Refill starts it in the right place.
func (c *chip) account(stored int) error {
	a := &c.area
	if stored != 0 {
		a.vanished++
		a.unseen += stored
		return nil
	}
	if a.unseen <= 0 || a.complete(a.next) {
		return nil
	}
	a.unseen = 0
	return c.command(receiverAbort, 0)
}

func (a *area) check() error {
	a.starting = false
	if !a.stopped {
		a.futile = 0
	}
	if a.futile > commandTicks {
		return mac.Silent("command timeout: the receive unit does not start")
	}
	// One may have counted the frames that came last, and one those that are about to.
	if a.vanished > 2 {
		return mac.Invalid("the receive unit stores frames, but not in its descriptors")
	}
	a.skipped++
	if a.complete(a.next) || !a.complete(a.next+1) {
		a.skipped = 0
	}
	if a.skipped > commandTicks {
		return mac.Invalid("the device has passed receive descriptor %d, and never marked it", a.next)
	}
	return nil
}
