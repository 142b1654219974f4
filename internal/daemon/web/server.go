// Package web serves /metrics, /healthz and a status page. Nothing that it
// serves can change anything.
package web

import (
	"context"
	"embed"
	"fmt"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/base/limit"
	"github.com/nicwarden/nicwarden/supervisor"
)

const (
	mostClients = 64
	mostHeader  = 16 << 10
)

//go:embed style.css
var files embed.FS

// Source is what the site shows.
type Source struct {
	Supervisor *supervisor.Supervisor
	History    *ereports.Log
	Cases      func() []fma.Case
	// Trouble lists the daemon's own problems, and Stuck the NICs whose loops do not turn.
	Trouble, Stuck func() []string
	Metrics        http.Handler
	Version        string
}

// New returns the site.
func New(s Source) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", inTurn(s.Metrics))
	mux.Handle("GET /{$}", inTurn(http.HandlerFunc(s.servePage)))
	mux.Handle("GET /style.css", http.FileServerFS(files))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		// A lost NIC is no reason to restart the daemon that is recovering it.
		if stuck := s.Stuck(); stuck != nil {
			http.Error(w, fmt.Sprintf("supervision has stopped: %q", strings.Join(stuck, " ")), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

// inTurn makes one reply at a time. The turn ends with the first byte, since
// both handlers have done their work by then, and the client may be slow.
func inTurn(h http.Handler) http.Handler {
	turns := limit.NewSemaphore()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if turns.Acquire(r.Context()) {
			turn := &turn{ResponseWriter: w, turns: turns}
			defer turn.end()
			h.ServeHTTP(turn, r)
		}
	})
}

type turn struct {
	http.ResponseWriter
	turns limit.Semaphore // nil once it is over
}

func (t *turn) end() {
	if t.turns != nil {
		t.turns.Release()
		t.turns = nil
	}
}

func (t *turn) Write(p []byte) (int, error) {
	t.end()
	return t.ResponseWriter.Write(p)
}

// NewServer returns a server whose clients cannot starve the daemon.
func NewServer(h http.Handler) *http.Server {
	return &http.Server{
		Handler: h, Protocols: limit.OnlyHTTP1(), MaxHeaderBytes: mostHeader, ConnState: (&limit.Conns{Most: mostClients}).Track,
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
	}
}

// Listen also takes an address that the host does not have yet. It may belong to
// the very NIC that the daemon has been started to bring back.
func Listen(address string) (net.Listener, error) {
	c := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
	}}
	return c.Listen(context.Background(), "tcp", address)
}
