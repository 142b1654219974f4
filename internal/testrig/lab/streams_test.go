package lab_test

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/internal/testrig/lab/stream"
)

func TestStreamsSurvive(t *testing.T) {
	needLab(t)
	t.Parallel()
	for _, r := range matrix {
		t.Run(r.name(), func(t *testing.T) {
			g := boot(t, with(r.model))
			ping := traffic(t, g, 0)
			g.Start("exec agent echo -port 7004 -device eth0 -group " + group + " >/dev/null")
			multicast := g.PingUDP(group, 7004)
			finish := roundTrip(t, g)
			d := start(t, g, "eth0")

			injected := time.Now()
			g.Inject(0, r.fault)
			var h history
			eventually(t, "service to be restored", func() bool {
				h = append(h, d.news()...)
				return h.holds(ereports.ServiceRestored)
			})
			back(t, ping, time.Now())
			finish()
			if _, ok := multicast.Outage(time.Now(), comeback); !ok {
				t.Fatal("the multicast stream did not go on")
			}
			t.Logf("the multicast stream paused for %v", back(t, multicast, injected))
			append(h, d.news()...).incident(t)
			d.stop()
		})
	}
}

// roundTrip starts a transfer to the guest and back, which goes on until finish checks it.
func roundTrip(t *testing.T, g *lab.Guest) (finish func()) {
	t.Helper()
	var l *net.TCPListener
	if err := g.AtFarEnd(func() error {
		listener, err := net.Listen("tcp", ":"+stream.Port)
		l, _ = listener.(*net.TCPListener)
		return err
	}); err != nil {
		t.Fatal(err)
	}
	defer l.Close() //nolint:errcheck // Only accepted from.
	_ = l.SetDeadline(time.Now().Add(time.Minute))
	relay := g.Start("exec agent relay " + lab.Far(0))

	type result struct {
		summary string
		err     error
	}
	accept := func(end func(*net.TCPConn) (string, error)) <-chan result {
		conn, err := l.AcceptTCP()
		if err != nil {
			t.Fatal(err)
		}
		done := make(chan result, 1)
		go func() {
			summary, err := end(conn)
			done <- result{summary, err}
		}()
		return done
	}
	ctx, enough := context.WithCancel(t.Context())
	sending := accept(func(conn *net.TCPConn) (string, error) { return stream.Trickle(ctx, conn) })
	taking := accept(stream.Take)
	return func() {
		t.Helper()
		enough()
		sent, taken := <-sending, <-taking
		if sent.err != nil || taken != sent {
			t.Fatalf("sent %v, and %v came back", sent, taken)
		}
		if reply := g.Wait(relay); reply.Exit != 0 {
			t.Errorf("the guest's end failed: %s", reply.Stderr)
		}
		t.Logf("bytes and checksum %s", sent.summary)
	}
}
