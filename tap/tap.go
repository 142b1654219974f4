// Package tap attaches an application to a NIC that nicwarden drives, to receive
// and send raw Ethernet frames. Only root may attach.
//
// Every client gets every frame that the NIC receives, as the host's stack still
// does. A client stays attached through resets and restarts of the driver.
package tap

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
	"github.com/nicwarden/nicwarden/internal/packets/raw"
)

// DefaultSocket is where the daemon listens, unless it was given --socket.
const DefaultSocket = "/run/nicwarden/control.sock"

var (
	// ErrBusy is returned by Send until Completion has returned the last frame's.
	ErrBusy = raw.ErrBusy
	// ErrTooLarge is returned by Send for a frame of more than the MTU, the
	// Ethernet header and one VLAN tag.
	ErrTooLarge = frames.ErrTooLarge
	// ErrDropped is a Completion's error for a frame that a recovery may have lost.
	ErrDropped = frames.ErrDropped
	// ErrNoLink is a Completion's error while the link or the interface is down.
	ErrNoLink = frames.ErrNoLink
	// ErrDetached is returned after Close, and once the daemon has stopped driving the NIC.
	ErrDetached = errors.New("no longer attached to the NIC")
)

// A Batch is frames, oldest first, without their check sequences. Each follows a
// header of twelve bytes in native order: 16 bits of flags, of which bit 0 says
// that the time is valid; 16 of length; and 64 of time, in nanoseconds since 1970.
type Batch []byte

// A Frame is a part of a Batch.
type Frame struct {
	Time time.Time // when the driver saw it; zero if unknown
	Data []byte
}

// Frames yields the frames.
func (b Batch) Frames() iter.Seq[Frame] {
	return func(yield func(Frame) bool) {
		for data, at := range frames.All(b) {
			f := Frame{Data: data}
			if at != 0 {
				f.Time = time.Unix(0, at)
			}
			if !yield(f) {
				return
			}
		}
	}
}

// Counters are one client's own.
type Counters struct {
	// RxFrames and RxBytes count what has been kept for Receive, and RxDropped
	// the frames that were not, because they came faster than they were read.
	RxFrames, RxBytes, RxDropped uint64
	TxFrames, TxBytes            uint64 // that completed without an error
}

// A Completion is the fate of a frame that Send accepted.
type Completion struct {
	ID  uint32
	Err error // nil if the device has sent it
}

// A Client is an attachment to one NIC. It is safe for concurrent use.
type Client struct {
	conn      io.ReadWriteCloser
	writing   sync.Mutex
	ended     chan struct{}
	exchanges map[raw.Kind]*exchange
	sending   chan struct{} // holds a value from Send to Completion
}

// An exchange carries one kind of request, one at a time.
type exchange struct {
	turn    chan bool // holds whether an abandoned request is outstanding
	answers chan raw.Message
}

// Attach attaches to a NIC, by its name, MAC or PCI address. Every frame that
// arrives after it returns is kept for Receive, up to 4 MiB of them.
func Attach(ctx context.Context, socket, nic string) (*Client, error) {
	conn, err := raw.Dial(ctx, socket, nic)
	if err != nil {
		return nil, err
	}
	return newClient(conn), nil
}

func newClient(conn io.ReadWriteCloser) *Client {
	c := &Client{conn: conn, ended: make(chan struct{}), exchanges: map[raw.Kind]*exchange{}, sending: make(chan struct{}, 1)}
	for kind := raw.Receive; kind <= raw.Done; kind++ {
		c.exchanges[kind] = &exchange{turn: make(chan bool, 1), answers: make(chan raw.Message, 1)}
		c.exchanges[kind].turn <- false
	}
	go c.listen()
	return c
}

func (c *Client) listen() {
	defer close(c.ended)
	for m, err := raw.Read(c.conn); err == nil; m, err = raw.Read(c.conn) {
		select {
		case c.exchanges[m.Kind].answers <- m:
		default: // Nothing was asked.
			return
		}
	}
}

func (c *Client) await(ctx context.Context, kind raw.Kind) (raw.Message, error) {
	select {
	case m := <-c.exchanges[kind].answers:
		return m, nil
	case <-c.ended:
		return raw.Message{}, ErrDetached
	case <-ctx.Done():
		return raw.Message{}, ctx.Err()
	}
}

// ask takes over a request that an earlier call gave up on, so no batch is lost.
func (c *Client) ask(ctx context.Context, request raw.Message) (m raw.Message, err error) {
	l, outstanding := c.exchanges[request.Kind], false
	select {
	case outstanding = <-l.turn:
	case <-ctx.Done():
		return m, ctx.Err()
	}
	defer func() { l.turn <- err != nil }()
	if outstanding && request.Kind == raw.Count { // Its answer would be out of date.
		if _, err := c.await(ctx, request.Kind); err != nil {
			return m, err
		}
		outstanding = false
	}
	if !outstanding {
		c.writing.Lock()
		err = raw.Write(c.conn, request)
		c.writing.Unlock()
		if err != nil {
			return m, ErrDetached
		}
	}
	return c.await(ctx, request.Kind)
}

// Receive waits for at least one frame. The Batch is the caller's to keep.
func (c *Client) Receive(ctx context.Context) (Batch, error) {
	m, err := c.ask(ctx, raw.Message{Kind: raw.Receive})
	return m.Body, err
}

// Send hands over a frame, from its Ethernet header on, and does not wait for
// the device. Unless it fails, one Completion with the same id follows.
func (c *Client) Send(id uint32, frame []byte) error {
	if len(frame) > raw.MaxBody {
		return ErrTooLarge
	}
	select {
	case c.sending <- struct{}{}:
	default:
		return ErrBusy
	}
	m, err := c.ask(context.Background(), raw.Message{Kind: raw.Send, ID: id, Body: frame})
	if err == nil {
		err = m.Err()
	}
	if err != nil {
		<-c.sending
	}
	return err
}

// Completion waits for the fate of the frame that was last sent.
func (c *Client) Completion(ctx context.Context) (Completion, error) {
	m, err := c.await(ctx, raw.Done)
	if err != nil {
		return Completion{}, err
	}
	select {
	case <-c.sending:
	default:
	}
	return Completion{ID: m.ID, Err: m.Err()}, nil
}

// Counters returns this client's counters.
func (c *Client) Counters(ctx context.Context) (counters Counters, err error) {
	m, err := c.ask(ctx, raw.Message{Kind: raw.Count})
	if err == nil {
		_, err = binary.Decode(m.Body, raw.Order, &counters)
	}
	return counters, err
}

// Close detaches.
func (c *Client) Close() error {
	err := c.conn.Close()
	<-c.ended
	return err
}
