package telemetry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nicwarden/nicwarden/ereports"
)

// A collector takes ereports, unless it is away or one of them is poison.
type collector struct {
	mu    sync.Mutex
	away  bool
	tries int
	got   []string
}

func (c *collector) send(_ context.Context, batch []ereports.Ereport) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tries++
	if c.away {
		return errors.New("no route to host")
	}
	if slices.ContainsFunc(batch, func(e ereports.Ereport) bool { return e.Detail == "poison" }) {
		return status.Error(codes.InvalidArgument, "no")
	}
	for _, e := range batch {
		c.got = append(c.got, e.Detail)
	}
	return nil
}

func (*collector) Shutdown(context.Context) error { return nil }

func (c *collector) want(t *testing.T, after time.Duration, details string) {
	t.Helper()
	time.Sleep(after)
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	if got := strings.Join(c.got, " "); got != details {
		t.Fatalf("the collector has %q, want %q", got, details)
	}
}

func (c *collector) setAway(away bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.away = away
}

func post(history *ereports.Log, details ...string) {
	for _, detail := range details {
		history.Post(ereports.Ereport{Time: time.Now(), Class: ereports.LinkDown, NIC: "eth0", Detail: detail})
	}
}

func forward(t *testing.T, path string, to *collector) (f *forwarder, stop func()) {
	history, err := ereports.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	f = newForwarder(history, to, &exportStatus{signal: logs, log: slog.New(slog.DiscardHandler)})
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { f.run(ctx) })
	return f, func() {
		cancel()
		running.Wait()
		if err := history.Close(); err != nil {
			t.Error(err)
		}
	}
}

func TestEreportsWaitForTheCollectorAcrossARestart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ereports.db")
	synctest.Test(t, func(t *testing.T) {
		c := new(collector)
		f, stop := forward(t, path, c)
		post(f.history, "a")
		c.want(t, time.Second, "a")

		c.setAway(true)
		post(f.history, "b", "c")
		c.want(t, time.Hour, "a")
		stop()
		if c.tries > 2*int(time.Hour/lastRetry) {
			t.Errorf("%d tries in an hour", c.tries)
		}

		f, stop = forward(t, path, c)
		defer stop()
		c.want(t, 10*time.Minute, "a")
		if f.backlog() != 2 {
			t.Errorf("the backlog is %d", f.backlog())
		}
		c.setAway(false)
		f.hurry()
		c.want(t, 0, "a b c")
		if f.backlog() != 0 {
			t.Errorf("the backlog is %d", f.backlog())
		}
	})
}

func TestOnlyWhatIsRefusedIsLeftOut(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ereports.db")
	synctest.Test(t, func(t *testing.T) {
		c := new(collector)
		f, stop := forward(t, path, c)
		defer stop()
		var good []string
		for i := range 2 * mostInBatch {
			good = append(good, fmt.Sprint(i))
		}
		post(f.history, slices.Insert(slices.Clone(good), 40, "poison")...)
		c.want(t, time.Second, strings.Join(good, " "))
	})
}
