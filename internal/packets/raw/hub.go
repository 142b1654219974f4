package raw

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

const (
	mostClients = 32
	// mostQueued bytes wait for a client. Clients share the batches, so it is also
	// about all that a Hub holds, unless several have stopped reading at different times.
	mostQueued = 4 << 20
)

// A NIC is what a Hub needs of a driven one.
type NIC interface {
	Mirror(ctx context.Context, take func(batch []byte, lost uint64))
	Send(frame []byte, done func(error)) error
}

// A Hub serves the clients of one NIC. It is safe for concurrent use.
type Hub struct {
	nic     NIC
	joining sync.Mutex // keeps the NIC's mirror in step with clients

	mu      sync.Mutex
	clients []*Client // guarded by mu
	closed  bool      // guarded by mu
}

// NewHub returns a Hub.
func NewHub(nic NIC) *Hub { return &Hub{nic: nic} }

// Join adds a client, which gets every frame from now on. The caller must call Serve.
func (h *Hub) Join(ctx context.Context) (*Client, error) {
	h.joining.Lock()
	defer h.joining.Unlock()
	c := &Client{hub: h, wake: make(chan struct{}, 1), gone: make(chan struct{})}
	h.mu.Lock()
	n, closed := len(h.clients), h.closed
	if n < mostClients && !closed {
		h.clients = append(h.clients, c)
	}
	h.mu.Unlock()
	if n == mostClients || closed {
		return nil, fmt.Errorf("%d applications are attached already, or the NIC is being given back", n)
	}
	if n == 0 {
		h.nic.Mirror(ctx, h.take)
	}
	return c, nil
}

func (h *Hub) leave(c *Client) {
	h.joining.Lock()
	defer h.joining.Unlock()
	h.mu.Lock()
	h.clients = slices.DeleteFunc(h.clients, func(o *Client) bool { return o == c })
	last := len(h.clients) == 0 && !h.closed
	h.mu.Unlock()
	if last {
		h.nic.Mirror(context.Background(), nil)
	}
}

func (h *Hub) take(batch []byte, lost uint64) {
	batch = slices.Clone(batch)
	n, _ := frames.Count(batch) // The NIC has checked it.
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range h.clients {
		c.counters.RxDropped += lost
		if c.queued+len(batch) > mostQueued {
			c.counters.RxDropped += uint64(n)
			continue
		}
		c.queue, c.queued = append(c.queue, batch), c.queued+len(batch)
		c.counters.RxFrames += uint64(n)
		c.counters.RxBytes += uint64(len(batch) - n*frames.Header)
		c.notify()
	}
}

// Close sends all clients away.
func (h *Hub) Close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	for _, c := range h.clients {
		c.dismiss()
	}
}
