// Package raw shares a driven NIC's frames among applications. It is the
// daemon's side of package tap, and what the two say to each other.
//
// A client asks for each batch, so frames never fill the connection and hold up
// a reply. It has at most one request of each kind outstanding.
package raw

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

// A Kind is a message's type. The daemon answers a request with the same kind.
type Kind uint8

// The kinds.
const (
	Receive Kind = 1 + iota // the answer is a batch
	Send                    // holds a frame; the answer says whether it was accepted
	Count                   // the answer is Counters
	Done                    // from the daemon alone: a Send has completed
)

// An Outcome is in the answer to Send, and in Done.
type Outcome uint8

// The outcomes.
const (
	OK Outcome = iota
	Busy
	TooLarge
	Dropped
	NoLink
	Failed // the body says why
)

// ErrBusy is the error of the outcome Busy.
var ErrBusy = errors.New("the last frame has not completed")

var errorOf = map[Outcome]error{OK: nil, Busy: ErrBusy, TooLarge: frames.ErrTooLarge, Dropped: frames.ErrDropped, NoLink: frames.ErrNoLink}

func answer(kind Kind, id uint32, err error) Message {
	for outcome, known := range errorOf {
		if errors.Is(err, known) {
			return Message{Kind: kind, ID: id, Outcome: outcome}
		}
	}
	return Message{Kind: kind, ID: id, Outcome: Failed, Body: []byte(err.Error())}
}

// Err returns the outcome as an error.
func (m Message) Err() error {
	if err, known := errorOf[m.Outcome]; known {
		return err
	}
	return errors.New(string(m.Body))
}

// MaxBody bounds a message's body.
const MaxBody = 256 << 10

// Counters are one client's.
type Counters struct{ RxFrames, RxBytes, RxDropped, TxFrames, TxBytes uint64 }

// A Message is a header of twelve bytes, and then its body.
type Message struct {
	Kind    Kind
	Outcome Outcome
	ID      uint32 // of a Send
	Body    []byte
}

type header struct {
	Kind       Kind
	Outcome    Outcome
	_          uint16
	ID, Length uint32
}

// Order is that of all numbers.
var Order = binary.LittleEndian

// Write writes m in one piece.
func Write(w io.Writer, m Message) error {
	packet, err := binary.Append(nil, Order, header{Kind: m.Kind, Outcome: m.Outcome, ID: m.ID, Length: uint32(len(m.Body))})
	if err == nil {
		_, err = w.Write(append(packet, m.Body...))
	}
	return err
}

// Read reads the next message.
func Read(r io.Reader) (Message, error) {
	var h header
	if err := binary.Read(r, Order, &h); err != nil {
		return Message{}, err
	}
	if h.Length > MaxBody || h.Kind < Receive || h.Kind > Done {
		return Message{}, fmt.Errorf("a message has the type %d and %d bytes; the limit is %d", h.Kind, h.Length, MaxBody)
	}
	m := Message{h.Kind, h.Outcome, h.ID, make([]byte, h.Length)}
	_, err := io.ReadFull(r, m.Body)
	return m, err
}
