package limit

import (
	"context"
	"net"
	"net/http"
	"testing"
	"testing/synctest"
)

type client struct {
	net.Conn
	closed bool
}

func (c *client) Close() error { c.closed = true; return nil }

func TestIdleClientsMakeRoomFirst(t *testing.T) {
	c, busy, idle, gone, late := Conns{Most: 3}, new(client), new(client), new(client), new(client)
	for _, conn := range []*client{busy, idle, gone} {
		c.Track(conn, http.StateNew)
	}
	c.Track(busy, http.StateActive)
	c.Track(gone, http.StateClosed)
	c.Track(late, http.StateNew)
	if idle.closed {
		t.Error("closed a client while there was room")
	}
	c.Track(new(client), http.StateNew)
	if busy.closed || !idle.closed || late.closed {
		t.Errorf("closed busy %v, idle %v, late %v", busy.closed, idle.closed, late.closed)
	}
}

func TestASlowReaderHoldsNoTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns, read := NewSemaphore(), 0
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		endless := func(yield func(bool, error) bool) {
			for yield(len(turns) == 1, nil) {
				read++
			}
		}
		for madeInTurn, err := range Each(ctx, turns, endless) {
			if err != nil || !madeInTurn || len(turns) != 0 {
				t.Fatalf("made in a turn: %v; turns held while it is read: %d", madeInTurn, len(turns))
			}
			if read == 2 { // Another client takes a turn, and this one leaves.
				turns.Acquire(ctx)
				cancel()
			}
		}
		if len(turns) != 1 {
			t.Error("it gave away another's turn")
		}
	})
}
