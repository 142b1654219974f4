// Package datalink is the protocol between the supervisor and a driver process,
// as docs/driver-protocol.md describes it. Neither side trusts what it decodes.
package datalink

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

// Version is what a driver announces.
const Version = 1

// The limits.
const (
	HeaderLen  = 8
	MaxMessage = 64 << 10
	MaxBatch   = MaxMessage - HeaderLen - lostLen
	MaxWrites  = 64 // accepted and not yet completed
	MaxFilters = 1024
)

const lostLen = 8

// A Kind is a message's type.
type Kind uint8

// The supervisor's requests. Each gets a Reply at once.
const (
	Attach Kind = 1 + iota
	Configure
	Statistics
	Hold
	Pass
	Read
	Write
)

// The driver's messages.
const (
	Hello Kind = 0x80 + iota
	Reply
	ReadDone
	WriteDone
	Update
	Fault
)

// A Status is the outcome in a Reply.
type Status uint8

// The outcomes. With any but OK, the body is text that says why.
const (
	OK Status = iota
	Invalid
	Unsupported
	ReadOnly
	Busy
	TooLarge
	NoLink
)

// A Message is one packet on the socket.
type Message struct {
	Kind   Kind
	Status Status
	ID     uint32 // of the request that it is, answers or completes
	Body   []byte
}

var le = binary.LittleEndian

// Append encodes m. A body may also be appended to the result.
func (m Message) Append(to []byte) []byte {
	return append(le.AppendUint32(append(to, byte(m.Kind), byte(m.Status), 0, 0), m.ID), m.Body...)
}

// Decode checks a packet's framing. The Body is a part of it.
func Decode(packet []byte) (Message, error) {
	if len(packet) < HeaderLen || len(packet) > MaxMessage {
		return Message{}, fmt.Errorf("a message must have %d to %d bytes", HeaderLen, MaxMessage)
	}
	m := Message{Kind(packet[0]), Status(packet[1]), le.Uint32(packet[4:]), packet[HeaderLen:]}
	if packet[2]|packet[3] != 0 || m.Status > NoLink || m.Status != OK && m.Kind != Reply {
		return Message{}, fmt.Errorf("a message has the malformed header % x", packet[:HeaderLen])
	}
	return m, nil
}

// AppendNumber adds a counter to the reply to Statistics, or starts a ReadDone.
func AppendNumber(to []byte, n uint64) []byte { return le.AppendUint64(to, n) }

// Numbers decodes the reply to Statistics, which must have n.
func Numbers(body []byte, n int) ([]uint64, error) {
	if len(body) != 8*n {
		return nil, fmt.Errorf("%d bytes of statistics came for %d counters", len(body), n)
	}
	all := make([]uint64, n)
	for i := range all {
		all[i] = le.Uint64(body[8*i:])
	}
	return all, nil
}

// Received decodes a ReadDone: a batch, and how many frames found no room before it.
func Received(body []byte) (batch []byte, lost uint64, err error) {
	if len(body) <= lostLen {
		return nil, 0, errors.New("a read completed without a frame")
	}
	_, err = frames.Count(body[lostLen:])
	return body[lostLen:], le.Uint64(body), err
}
