// Package limit keeps the clients of a server from starving the daemon, or each other.
package limit

import (
	"context"
	"iter"
	"net"
	"net/http"
	"slices"
	"sync"
)

// OnlyHTTP1 is for http.Server.Protocols. Without TLS a server speaks nothing else,
// but it would still run the code that sets up HTTP/2.
func OnlyHTTP1() *http.Protocols {
	var p http.Protocols
	p.SetHTTP1(true)
	return &p
}

// Conns bounds a server's connections. A new one always gets in, so those who
// hold theirs open cannot lock others out.
type Conns struct {
	Most int

	mu      sync.Mutex
	members []member // guarded by mu; oldest first
}

type member struct {
	conn   net.Conn
	active bool // it has sent a whole request header
}

// Track is for http.Server.ConnState. To make room it closes the oldest
// connection that is not being served, or else the oldest.
func (c *Conns) Track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch i := slices.IndexFunc(c.members, func(m member) bool { return m.conn == conn }); {
	case state == http.StateNew:
		if len(c.members) >= c.Most {
			i = max(0, slices.IndexFunc(c.members, func(m member) bool { return !m.active }))
			_ = c.members[i].conn.Close()
			c.members = slices.Delete(c.members, i, i+1)
		}
		c.members = append(c.members, member{conn: conn})
	case i < 0:
	case state == http.StateClosed, state == http.StateHijacked:
		c.members = slices.Delete(c.members, i, i+1)
	default:
		c.members[i].active = state == http.StateActive
	}
}

// A Semaphore lets one client at a time use a processor for long.
type Semaphore chan struct{}

// NewSemaphore returns one that nobody holds.
func NewSemaphore() Semaphore { return make(Semaphore, 1) }

// Acquire waits for a turn, and reports false if ctx ends first.
func (t Semaphore) Acquire(ctx context.Context) bool {
	select {
	case t <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// Release ends a turn.
func (t Semaphore) Release() { <-t }

// Each computes each item in a turn, and holds none while a client reads it.
func Each[T any](ctx context.Context, t Semaphore, items iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		if !t.Acquire(ctx) {
			return
		}
		for item, err := range items {
			t.Release()
			if !yield(item, err) || !t.Acquire(ctx) {
				return
			}
		}
		t.Release()
	}
}
