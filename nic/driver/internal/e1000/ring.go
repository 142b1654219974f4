package e1000

import "github.com/nicwarden/nicwarden/nic/driver/internal/mac"

const ringSize = 512

// distance counts the descriptors from one index up to another.
func distance(from, to int) int { return (to - from + ringSize) % ringSize }

// A ring is what both directions have in common.
type ring struct {
	mac.Registers
	base   uint32 // of its registers
	memory mac.Buffer
	tail   int // as last written
}

func newRing(b mac.Board, base uint32) ring {
	return ring{Registers: b.Registers, base: base, memory: b.Memory.Take(ringSize * descriptorSize)}
}

func (r *ring) install() {
	r.Write32(r.base+ringLength, 0)
	r.Write32(r.base+ringBaseLo, uint32(r.memory.Address))
	r.Write32(r.base+ringBaseHi, uint32(r.memory.Address>>32))
	r.Write32(r.base+ringHead, 0)
	r.setTail(0)
	r.Write32(r.base+ringLength, ringSize*descriptorSize)
}

func (r *ring) setTail(i int) {
	r.tail = i
	r.Write32(r.base+ringTail, uint32(i))
}

func (r *ring) put(i int, first, second uint64) {
	d := r.memory.Bytes[i*descriptorSize:]
	le.PutUint64(d, first)
	le.PutUint64(d[8:], second)
}

// result returns the word of a descriptor that the device writes.
func (r *ring) result(i int) uint64 { return mac.Load64(r.memory.Bytes[i*descriptorSize+8:]) }

// head returns the device's place, which must lie between oldest and the tail.
func (r *ring) head(name string, oldest int) (int, error) {
	base, length := r.Read32(r.base+ringBaseLo), r.Read32(r.base+ringLength)
	head, tail := r.Read32(r.base+ringHead), r.Read32(r.base+ringTail)
	switch {
	case base != uint32(r.memory.Address) || length != ringSize*descriptorSize:
		return 0, mac.Invalid("the %s ring has moved to %#x, with %d bytes", name, base, length)
	case tail != uint32(r.tail):
		return 0, mac.Invalid("the %s ring's tail is %d, not %d", name, tail, r.tail)
	case head >= ringSize || distance(oldest, int(head)) > distance(oldest, r.tail):
		return 0, mac.Invalid("the %s ring's head is %d, outside %d to %d", name, head, oldest, r.tail)
	}
	return int(head), nil
}
