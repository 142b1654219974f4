// Package frames holds what all who handle Ethernet frames agree on: their
// limits, the transmit probe, and the layout of a batch.
package frames

import (
	"encoding/binary"
	"errors"
	"iter"
	"net"
)

// Lengths leave out the frame check sequence.
const (
	EthernetHeader = 14
	Tag            = 4 // of a VLAN
	Shortest       = 60
)

// Why a raw frame was not sent. Package tap says when each occurs.
var (
	ErrTooLarge = errors.New("the frame is longer than the MTU allows")
	ErrDropped  = errors.New("the frame was dropped, because the NIC is being recovered")
	ErrNoLink   = errors.New("there is no link")
)

// Longest returns the length of the longest frame at an MTU, which has one tag.
func Longest(mtu int) int { return mtu + EthernetHeader + Tag }

// Idle returns a frame that is addressed to its sender, so the first switch
// discards it. Its EtherType is IEEE 802's first for local use.
func Idle(mac net.HardwareAddr) []byte {
	f := make([]byte, Shortest)
	copy(f, mac)
	copy(f[6:], mac)
	copy(f[12:], "\x88\xb5nicwarden transmit probe")
	return f
}

// MemberSource turns a bond's address into one for a member's test frames. The
// bond's own would draw its traffic to that member's port.
func MemberSource(mac net.HardwareAddr) {
	const locallyAdministered = 0x02
	mac[0], mac[1] = mac[0]|locallyAdministered, ^mac[1]
}

// In a batch each frame follows a header, in native byte order: 16 bits of
// flags, 16 of length and 64 of time. Nothing is aligned.
const (
	Header    = 12
	timeValid = 1 << 0
)

var native = binary.NativeEndian

// Append adds a frame to a batch. at is in nanoseconds since 1970, or 0 if unknown.
func Append(batch, frame []byte, at int64) []byte {
	var flags uint16
	if at != 0 {
		flags = timeValid
	}
	batch = native.AppendUint16(native.AppendUint16(batch, flags), uint16(len(frame)))
	return append(native.AppendUint64(batch, uint64(at)), frame...)
}

// Cut takes the first frame off a batch. It returns none if the batch is cut short.
func Cut(batch []byte) (frame []byte, at int64, rest []byte) {
	if len(batch) < Header {
		return nil, 0, nil
	}
	end := Header + int(native.Uint16(batch[2:]))
	if end > len(batch) {
		return nil, 0, nil
	}
	if native.Uint16(batch)&timeValid != 0 {
		at = int64(native.Uint64(batch[4:]))
	}
	return batch[Header:end:end], at, batch[end:]
}

// All yields the frames of a batch, with their times.
func All(batch []byte) iter.Seq2[[]byte, int64] {
	return func(yield func([]byte, int64) bool) {
		for frame, at, rest := Cut(batch); frame != nil && yield(frame, at); {
			frame, at, rest = Cut(rest)
		}
	}
}

// Count returns how many frames a batch holds, and fails unless it holds nothing else.
func Count(batch []byte) (n int, err error) {
	left := len(batch)
	for frame := range All(batch) {
		n, left = n+1, left-Header-len(frame)
		if len(frame) < EthernetHeader {
			return 0, errors.New("a frame is shorter than an Ethernet header")
		}
	}
	if left != 0 {
		return 0, errors.New("a batch of frames is cut short")
	}
	return n, nil
}

// Fit returns the length of the whole frames that lie within a batch's first most bytes.
func Fit(batch []byte, most int) (n int) {
	for frame := range All(batch[:min(len(batch), most)]) {
		n += Header + len(frame)
	}
	return n
}
