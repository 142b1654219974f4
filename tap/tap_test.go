package tap

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
	"github.com/nicwarden/nicwarden/internal/packets/raw"
)

// A card completes a frame only when it is told to.
type card struct {
	mu   sync.Mutex
	take func([]byte, uint64)
	done func(error)
}

func (c *card) Mirror(_ context.Context, take func([]byte, uint64)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.take = take
}

func (c *card) Send(frame []byte, done func(error)) error {
	if len(frame) > 1518 {
		return ErrTooLarge
	}
	c.done = done
	return nil
}

func join(t *testing.T, hub *raw.Hub) net.Conn {
	near, far := net.Pipe()
	c, err := hub.Join(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	go c.Serve(far)
	t.Cleanup(func() { _ = near.Close() })
	return near
}

func frame(n int) []byte { return bytes.Repeat([]byte{byte(n)}, 1000+n%7) }

func TestASlowReaderLosesOnlyItsOwnFrames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const total = 6000
		nic := new(card)
		hub := raw.NewHub(nic)
		quick, slow := newClient(join(t, hub)), newClient(join(t, hub))
		// A Receive that gives up must not cost the batch that it asked for.
		brief, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := quick.Receive(brief); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		for n := range total {
			nic.take(frames.Append(nil, frame(n), int64(n)), uint64(n/(total-1)))
			batch, err := quick.Receive(t.Context())
			for f := range batch.Frames() {
				if !bytes.Equal(f.Data, frame(n)) || f.Time.IsZero() != (n == 0) {
					t.Fatalf("frame %d is %+v", n, f)
				}
			}
			if err != nil || len(batch) != 12+len(frame(n)) {
				t.Fatalf("batch %d has %d bytes: %v", n, len(batch), err)
			}
		}
		q, _ := quick.Counters(t.Context())
		s, err := slow.Counters(t.Context())
		if err != nil || q.RxFrames != total || q.RxDropped != 1 || s.RxDropped < 1000 || s.RxFrames+s.RxDropped != total+1 {
			t.Errorf("the quick one has %+v, and the slow one %+v: %v", q, s, err)
		}
		hub.Close()
		if _, err := quick.Receive(t.Context()); !errors.Is(err, ErrDetached) {
			t.Error(err)
		}
	})
}

func TestCountersAreFreshAfterACallThatGaveUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nic := new(card)
		near, far := net.Pipe()
		defer near.Close() //nolint:errcheck // A pipe's never fails.
		served, err := raw.NewHub(nic).Join(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		go served.Serve(lateWriter{far})
		c := newClient(near)
		brief, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := c.Counters(brief); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		time.Sleep(time.Minute)
		nic.take(frames.Append(nil, frame(1), 1), 0)
		if got, err := c.Counters(t.Context()); err != nil || got.RxFrames != 1 {
			t.Errorf("got %+v, %v", got, err)
		}
	})
}

type lateWriter struct{ net.Conn }

func (w lateWriter) Write(b []byte) (int, error) {
	time.Sleep(time.Second)
	return w.Conn.Write(b)
}

func TestOneFrameAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nic := new(card)
		c := newClient(join(t, raw.NewHub(nic)))
		for id, fate := range []error{nil, ErrDropped, ErrNoLink, nil} {
			large, first, second := c.Send(9, make([]byte, 1519)), c.Send(uint32(id), frame(0)), c.Send(9, frame(0))
			if !errors.Is(large, ErrTooLarge) || first != nil || !errors.Is(second, ErrBusy) {
				t.Fatal(large, first, second)
			}
			nic.done(fate)
			if got, err := c.Completion(t.Context()); err != nil || got != (Completion{uint32(id), fate}) {
				t.Fatal(got, err)
			}
		}
		if got, err := c.Counters(t.Context()); err != nil || got != (Counters{TxFrames: 2, TxBytes: 2000}) {
			t.Error(got, err)
		}
		_ = c.Close()
		synctest.Wait()
		if nic.take != nil {
			t.Error("the NIC still mirrors, with no client")
		}
	})
}

func TestAttach(t *testing.T) {
	socket, hub := filepath.Join(t.TempDir(), "s"), raw.NewHub(new(card))
	l, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: raw.Handler(func(_ context.Context, nic string) (*raw.Hub, error) {
		if nic != "a&b" {
			return nil, errors.New("no such NIC")
		}
		return hub, nil
	})}
	go func() { _ = server.Serve(l) }()
	defer func() { hub.Close(); _ = server.Close() }()
	if _, err := Attach(t.Context(), socket, "x"); err == nil || err.Error() != "no such NIC" {
		t.Error(err)
	}
	for range 32 {
		// The attachment outlives the context that made it.
		ctx, cancel := context.WithCancel(t.Context())
		c, err := Attach(ctx, socket, "a&b")
		cancel()
		if err != nil {
			t.Fatal(err)
		}
		if _, err := c.Counters(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := Attach(t.Context(), socket, "a&b"); err == nil || !strings.Contains(err.Error(), "32 applications") {
		t.Error(err)
	}
}

func FuzzWhatAClientSays(f *testing.F) {
	var all bytes.Buffer
	for _, kind := range []raw.Kind{raw.Receive, raw.Send, raw.Send, raw.Count, raw.Done} {
		_ = raw.Write(&all, raw.Message{Kind: kind, Body: make([]byte, 14)})
	}
	f.Add(all.Bytes())
	f.Fuzz(func(t *testing.T, said []byte) {
		synctest.Test(t, func(t *testing.T) {
			hub := raw.NewHub(new(card))
			other := newClient(join(t, hub))
			_, _ = join(t, hub).Write(said)
			if got, err := other.Counters(t.Context()); err != nil || got != (Counters{}) {
				t.Errorf("another client has %+v: %v", got, err)
			}
		})
	})
}
