package e1000

import "github.com/nicwarden/nicwarden/nic/driver/internal/mac"

// mostDescriptors is what the longest frame takes: one for each page that it
// touches, one for its context, and one for its last bytes.
const mostDescriptors = 21

// The device owns a transmitRing from clean to its tail. Those from there to
// next await Kick.
type transmitRing struct {
	ring
	clean, next int
	queued      int              // frames
	last        [ringSize]uint16 // of each frame, by its first descriptor
	context     [2]uint64        // that the device holds
}

func (t *transmitRing) add(first, second uint64) {
	t.put(t.next, first, second)
	t.next = (t.next + 1) % ringSize
}

func (c *chip) Room() bool { return distance(c.tx.clean, c.tx.next)+mostDescriptors < ringSize }

func (c *chip) Transmit(f *mac.Frame) error {
	t, first := &c.tx, c.tx.next
	flags := txExtended | txData | txAddCRC | t.offload(f)
	// No descriptor crosses a page, so none needs two translations.
	for at, end := f.Address, f.Address+uint64(len(f.Bytes)); at < end; {
		n := min(end-at, mac.Page-at%mac.Page)
		// The 82540 can report a descriptor that it segments before it has read it all.
		if at+n == end && n > 8 && f.MSS != 0 && !c.express {
			n -= 4
		}
		if at+n == end {
			flags, t.last[first] = flags|txLast|txReport, uint16(t.next)
		}
		t.add(at, flags|n)
		at += n
	}
	t.queued++
	return nil
}

// offload tells the device where a frame's headers are, unless it knows, and
// returns the flags for the frame's descriptors.
func (t *transmitRing) offload(f *mac.Frame) (flags uint64) {
	const ipv4Sum = 10
	if f.Sum == 0 {
		return 0
	}
	flags = txInsertSum
	context := [2]uint64{uint64(f.Transport)<<32 | uint64(f.Sum)<<40, txExtended}
	if f.TCP {
		context[1] |= contextTCP
	}
	if f.MSS != 0 {
		flags |= txSegment
		context[0] |= uint64(f.IP) | uint64(f.IP+ipv4Sum)<<8
		context[1] |= txSegment | uint64(len(f.Bytes)-f.Payload) | uint64(f.Payload)<<40 | uint64(f.MSS)<<48
		if !f.IPv6 {
			flags |= txIPSum
			context[0] |= uint64(f.Transport-1) << 16
			context[1] |= contextIPv4
		}
	}
	// Segmenting uses a context up.
	if context != t.context || f.MSS != 0 {
		t.context = context
		t.add(context[0], context[1])
	}
	return flags
}

func (c *chip) Kick() error {
	c.tx.setTail(c.tx.next)
	return nil
}

func (c *chip) Reclaim() (n int, err error) {
	for t := &c.tx; t.queued > 0 && t.result(int(t.last[t.clean]))&done != 0; n++ {
		t.clean = (int(t.last[t.clean]) + 1) % ringSize
		t.queued--
	}
	return n, nil
}

// check leaves a ring that merely stands still to the supervisor's watchdog.
func (t *transmitRing) check() error {
	_, err := t.head("transmit", t.clean)
	return err
}
