package mac

// MemorySize is how much the framework and any one driver need for DMA.
const MemorySize = 4 << 20

// Page is the unit in which the IOMMU translates.
const Page = 4096

// A Buffer is memory that the device can reach. It holds whatever the last
// driver process left.
type Buffer struct {
	Bytes   []byte
	Address uint64 // as the device sees it
}

// Slice returns a part of b.
func (b Buffer) Slice(at, n int) Buffer {
	return Buffer{b.Bytes[at : at+n : at+n], b.Address + uint64(at)}
}

// Memory hands out Buffers, for good.
type Memory struct{ free Buffer }

// NewMemory takes at least MemorySize bytes that start a page.
func NewMemory(b Buffer) *Memory { return &Memory{b} }

// Take returns a Buffer that starts a page.
func (m *Memory) Take(n int) Buffer {
	b, used := m.free.Slice(0, n), (n+Page-1)&^(Page-1)
	m.free = m.free.Slice(used, len(m.free.Bytes)-used)
	return b
}

// The layout of a Pool's buffers. With its Ethernet header, and any tags, a
// frame's IP header starts on a multiple of four.
const (
	headroom   = 32 + 2
	BufferSize = 2048
	stride     = 64 + BufferSize
)

// A Pool is a set of receive buffers.
type Pool struct{ all Buffer }

// Pool takes n receive buffers.
func (m *Memory) Pool(n int) Pool { return Pool{m.Take(n * stride)} }

// Buffer returns where frame i goes.
func (p Pool) Buffer(i int) Buffer { return p.all.Slice(i*stride+headroom, BufferSize) }

// Head returns the last n bytes of the headroom before that.
func (p Pool) Head(i, n int) Buffer { return p.all.Slice(i*stride+headroom-n, n) }
