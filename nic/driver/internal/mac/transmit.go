package mac

import (
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

// A Frame is one for a chip to send. It is padded, and asks only for offloads
// that the chip has. It stays in place until Reclaim has counted it.
type Frame struct {
	Buffer
	// With Sum set, the chip is to complete the checksum there, over all from Transport.
	IP, Transport, Sum int
	TCP, IPv6          bool
	// With MSS set, it is to segment all from Payload. The lengths in the IP
	// header and the pseudo-header, and IPv4's checksum, are then zero.
	Payload, MSS int
}

// leastMSS keeps a Page within four segments, which is all that some chips' FIFOs hold.
const leastMSS = Page / 4

// A write is a request of the supervisor, with the frames that are yet to go.
type write struct {
	id    uint32
	batch []byte
}

// A transmitter moves frames from the host to the chip. When the chip is full it
// stops reading the TAP, and resumes as frames complete.
type transmitter struct {
	sys      System
	chip     Chip
	counters *Counters
	setup    *Setup
	arena    arena
	frame    Frame
	large    segmenter

	writes   []write
	accepted int  // writes that have not completed
	readable bool // the TAP may hold a frame
	passing  bool // it may be read
	blocked  bool
}

// eager reports whether there is a frame to send.
func (t *transmitter) eager() bool {
	return t.large.more() || len(t.writes) > 0 || t.readable && t.passing && t.setup.Link.Up
}

// run queues up to budget frames, and reports whether that was all it lacked to go on.
func (t *transmitter) run(budget int) (more bool, err error) {
	// Four milliseconds of the wire keep it busy. More would only add delay.
	limit, handed := 512*int(max(10, t.setup.Link.Speed)), t.counters.n[statHanded]
	for ; budget > 0 && err == nil && t.eager(); budget-- {
		slot, ok := t.arena.slot()
		t.blocked = !ok || t.arena.inflight >= limit || !t.chip.Room()
		if t.blocked {
			t.counters.Add(statBlocked, 1)
			break
		}
		switch body := slot.Bytes[virtioHeader:]; {
		case t.large.more():
			err = t.send(slot, t.large.next(body), Frame{}, 0)
		case len(t.writes) > 0:
			w := &t.writes[0]
			frame, _, rest := frames.Cut(w.batch)
			var done uint32
			w.batch = rest
			if len(rest) == 0 {
				done, t.writes = w.id, t.writes[1:]
			}
			err = t.send(slot, copy(body, frame), Frame{}, done)
		default:
			err = t.read(slot)
		}
	}
	if err == nil && handed != t.counters.n[statHanded] {
		err = t.chip.Kick()
	}
	return budget == 0, err
}

func (t *transmitter) read(slot Buffer) error {
	n := t.sys.ReadFrame(slot.Bytes)
	t.readable = n > 0
	if !t.readable {
		return nil
	}
	if n >= virtioHeader+frames.EthernetHeader && n < slotSize {
		if f, ok := t.prepare(slot.Bytes[:virtioHeader], slot.Bytes[virtioHeader:n]); t.large.more() {
			return nil
		} else if ok {
			return t.send(slot, n-virtioHeader, f, 0)
		}
	}
	t.counters.Add(OutErrors, 1)
	return nil
}

// prepare leaves to the chip what it can do, and does the rest.
func (t *transmitter) prepare(header, frame []byte) (f Frame, ok bool) {
	longest := frames.Longest(t.setup.MTU) + frames.Tag
	if header[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM == 0 {
		return f, len(frame) <= longest
	}
	f.Transport = int(le.Uint16(header[virtioStart:]))
	f.Sum = f.Transport + int(le.Uint16(header[virtioAt:]))
	if f.Sum+2 > len(frame) {
		return f, false
	}
	l, isIP := parse(frame)
	f.IP, f.IPv6, f.TCP = l.ip, l.v6, l.protocol == unix.IPPROTO_TCP
	// Chips are not to be trusted with tunnels or extension headers.
	plain := isIP && f.Transport == l.next && (f.TCP && f.Sum == l.next+tcpSum || l.protocol == unix.IPPROTO_UDP && f.Sum == l.next+udpSum)

	if header[virtioType] == unix.VIRTIO_NET_HDR_GSO_NONE {
		if plain && t.setup.Offloads&Checksum != 0 {
			return f, len(frame) <= longest
		}
		// To UDP a checksum of zero would mean none.
		be.PutUint16(frame[f.Sum:], ^(sum(frame[f.Transport:], 0) % 0xffff))
		return Frame{}, len(frame) <= longest
	}

	f.Payload, f.MSS = payloadOf(frame, f.Transport), int(le.Uint16(header[virtioMSS:]))
	if !isIP || f.Transport < l.next || f.Sum != f.Transport+tcpSum || f.Payload == 0 || f.Payload == len(frame) || f.MSS == 0 || f.Payload+f.MSS > longest {
		return f, false
	}
	// The kernel's partial checksum counts the whole length.
	be.PutUint16(frame[f.Sum:], fold(uint64(be.Uint16(frame[f.Sum:]))+uint64(^uint16(len(frame)-f.Transport))))
	offload := SegmentIPv4
	if l.v6 {
		offload = SegmentIPv6
	}
	switch {
	case !plain || t.setup.Offloads&offload == 0 || f.Payload > mostHeaders || f.MSS < leastMSS || len(frame) <= f.Payload+f.MSS:
		t.large.start(frame, l, f)
	case l.v6:
		be.PutUint16(frame[l.ip+ipv6Length:], 0)
	default:
		be.PutUint16(frame[l.ip+ipv4Length:], 0)
		be.PutUint16(frame[l.ip+ipv4Sum:], 0)
	}
	return f, true
}

func (t *transmitter) send(slot Buffer, length int, f Frame, write uint32) error {
	// Else the wire would show what the slot held before.
	f.Buffer = slot.Slice(virtioHeader, max(length, frames.Shortest))
	clear(f.Bytes[length:])
	fl := flight{length: len(f.Bytes), frames: 1, to: castOf(f.Bytes), write: write}
	if f.MSS != 0 {
		fl.frames = (length - f.Payload + f.MSS - 1) / f.MSS
	}
	fl.bytes = fl.length + (fl.frames-1)*f.Payload
	t.arena.launch(fl)
	t.counters.Add(statHanded, uint64(fl.length))
	t.frame = f
	return t.chip.Transmit(&t.frame)
}

// reclaim returns how many frames have completed, and tells done of each write that has.
func (t *transmitter) reclaim(done func(id uint32) error) (int, error) {
	n, err := t.chip.Reclaim()
	if n > t.arena.flying {
		return 0, Invalid("the device completed %d frames of %d", n, t.arena.flying)
	}
	for i := 0; i < n && err == nil; i++ {
		f := t.arena.land()
		t.counters.Add(statDone, uint64(f.length))
		t.counters.count(statSent, f.to, f.frames, f.bytes)
		if f.write != 0 {
			t.accepted--
			err = done(f.write)
		}
	}
	return n, err
}
