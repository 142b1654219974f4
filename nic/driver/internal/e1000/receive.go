package e1000

import "github.com/nicwarden/nicwarden/nic/driver/internal/mac"

// writeBackTicks is how long the device may take to mark a descriptor that it has passed.
const writeBackTicks = 10

// The device owns all of a receiveRing but the descriptor at its tail, and those
// from there to next, which await Refill.
type receiveRing struct {
	ring
	pool    mac.Pool
	next    int
	checked bool // the device verifies checksums
	behind  int  // ticks for which the head has been past next
}

func (r *receiveRing) start() {
	for i := range ringSize {
		r.put(i, r.pool.Buffer(i).Address, 0)
	}
	r.setTail(ringSize - 1)
}

func (c *chip) Receive(budget int, to *mac.Receiver) (n int, err error) {
	r := &c.rx
	for ; n < budget && err == nil; n++ {
		result := r.result(r.next)
		if result&done == 0 {
			break
		}
		length, verdict := int(uint16(result)), mac.Verdict(0)
		if length > mac.BufferSize || result&rxLast == 0 && length != mac.BufferSize {
			return n, mac.Invalid("receive descriptor %d has the length %d: %#016x", r.next, length, result)
		}
		switch {
		case result&rxLast == 0:
			verdict = mac.More
		case result&rxDamage != 0:
			verdict = mac.Damaged
		case r.checked && result&(rxUnchecked|rxTCP|rxBadSum) == rxTCP:
			verdict = mac.Verified
		}
		err = to.Deliver(r.pool.Buffer(r.next).Bytes[:length], verdict)
		r.next, r.behind = (r.next+1)%ringSize, 0
	}
	return n, err
}

func (c *chip) Refill() error {
	r := &c.rx
	last := r.tail
	for i := (last + 1) % ringSize; i != r.next; i = (i + 1) % ringSize {
		r.put(i, r.pool.Buffer(i).Address, 0)
		last = i
	}
	if last != r.tail {
		r.setTail(last)
	}
	return nil
}

func (r *receiveRing) check() error {
	head, err := r.head("receive", r.next)
	r.behind++
	if err != nil || head == r.next || r.result(r.next)&done != 0 {
		r.behind = 0
	}
	if r.behind > writeBackTicks {
		return mac.Invalid("the device has passed receive descriptor %d, and never marked it", r.next)
	}
	return err
}
