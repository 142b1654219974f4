package raw

import (
	"encoding/binary"
	"io"
	"sync"
)

// mostReplies can wait for a client that keeps to the rules.
const mostReplies = 8

// A Client is an application, as its Hub sees it. The Hub's mu guards its fields.
type Client struct {
	hub  *Hub
	wake chan struct{}
	gone chan struct{}
	once sync.Once

	queue    [][]byte
	queued   int
	waiting  bool // it has asked for a batch
	sending  bool
	replies  []Message
	counters Counters
}

func (c *Client) notify() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Client) dismiss() { c.once.Do(func() { close(c.gone) }) }

// Serve talks to the application until either side ends, and closes conn.
func (c *Client) Serve(conn io.ReadWriteCloser) {
	defer c.hub.leave(c)
	var tasks sync.WaitGroup
	tasks.Go(func() {
		defer c.dismiss()
		for m, err := Read(conn); err == nil; m, err = Read(conn) {
			c.handle(m)
		}
	})
	tasks.Go(func() {
		defer c.dismiss()
		for m, ok := c.next(); ok && Write(conn, m) == nil; {
			m, ok = c.next()
		}
	})
	<-c.gone
	_ = conn.Close()
	tasks.Wait()
}

// change runs f under the lock, and has the result looked at.
func (c *Client) change(f func()) {
	c.hub.mu.Lock()
	defer c.hub.mu.Unlock()
	f()
	if len(c.replies) > mostReplies {
		c.dismiss()
	}
	c.notify()
}

func (c *Client) handle(m Message) {
	switch m.Kind {
	case Receive:
		c.change(func() { c.waiting = true })
	case Count:
		c.change(func() {
			body, _ := binary.Append(nil, Order, c.counters) // It has a fixed size.
			c.replies = append(c.replies, Message{Kind: Count, Body: body})
		})
	case Send:
		c.send(m)
	default:
		c.dismiss()
	}
}

func (c *Client) send(m Message) {
	var busy bool
	c.change(func() {
		busy, c.sending = c.sending, true
		if busy {
			c.replies = append(c.replies, Message{Kind: Send, ID: m.ID, Outcome: Busy})
		}
	})
	if busy {
		return
	}
	err := c.hub.nic.Send(m.Body, func(err error) {
		c.change(func() {
			c.sending, c.replies = false, append(c.replies, answer(Done, m.ID, err))
			if err == nil {
				c.counters.TxFrames++
				c.counters.TxBytes += uint64(len(m.Body))
			}
		})
	})
	c.change(func() { c.sending, c.replies = c.sending && err == nil, append(c.replies, answer(Send, m.ID, err)) })
}

// next waits for something to say.
func (c *Client) next() (Message, bool) {
	for {
		if m := c.pop(); m.Kind != 0 {
			return m, true
		}
		select {
		case <-c.wake:
		case <-c.gone:
			return Message{}, false
		}
	}
}

func (c *Client) pop() (m Message) {
	c.hub.mu.Lock()
	defer c.hub.mu.Unlock()
	if len(c.replies) > 0 {
		m, c.replies = c.replies[0], c.replies[1:]
		return m
	}
	for c.waiting && len(c.queue) > 0 && len(m.Body)+len(c.queue[0]) <= MaxBody {
		m.Kind, m.Body = Receive, append(m.Body, c.queue[0]...)
		c.queue[0], c.queue = nil, c.queue[1:]
	}
	c.waiting, c.queued = c.waiting && m.Kind == 0, c.queued-len(m.Body)
	return m
}
