package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/supervisor"
)

// clientPatience is how long a client may take over its request.
const clientPatience = 10 * time.Second

// A Daemon is what the socket gives access to.
type Daemon struct {
	Supervisor *supervisor.Supervisor
	History    *ereports.Log
	// Trouble lists the daemon's own problems.
	Trouble func() []string
}

type rootKey struct{}

// NewServer returns a server for a listener from Listen.
func NewServer(d Daemon) *http.Server {
	mux := http.NewServeMux()
	s := d.Supervisor
	handle(mux, Status, false, d.Trouble, func(_ context.Context, r Request) iter.Seq2[supervisor.Status, error] {
		return list(s.Status(r.NIC))
	})
	handle(mux, Get, false, nil, func(ctx context.Context, r Request) iter.Seq2[supervisor.Setting, error] {
		return list(s.Get(ctx, r.NIC))
	})
	handle(mux, Ereports, false, d.History.Trouble, func(context.Context, Request) iter.Seq2[ereports.Ereport, error] {
		return d.History.Read()
	})
	change := func(command string, do func(context.Context, Request) error) {
		handle(mux, command, true, nil, func(ctx context.Context, r Request) iter.Seq2[supervisor.Status, error] {
			if err := do(ctx, r); err != nil {
				return list[supervisor.Status](nil, err)
			}
			return list(s.Status(r.NIC))
		})
	}
	change(Set, func(ctx context.Context, r Request) error { return s.Set(ctx, r.NIC, r.Values) })
	change(Unset, func(ctx context.Context, r Request) error { return s.Unset(ctx, r.NIC, r.Keys) })
	change(Reset, func(ctx context.Context, r Request) error { return s.Reset(ctx, r.NIC, r.Rung) })
	return &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: clientPatience,
		IdleTimeout:       clientPatience,
		MaxHeaderBytes:    maxRequest,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, rootKey{}, peerIsRoot(conn))
		},
	}
}

func list[T any](items []T, err error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		if !slices.ContainsFunc(items, func(item T) bool { return !yield(item, nil) }) && err != nil {
			var zero T
			yield(zero, err)
		}
	}
}

func decode(w http.ResponseWriter, r *http.Request, changes bool) (Request, error) {
	var req Request
	if root, _ := r.Context().Value(rootKey{}).(bool); changes && !root {
		return req, errors.New("only root may change anything; run the command with sudo")
	}
	conn := http.NewResponseController(w)
	_ = conn.SetReadDeadline(time.Now().Add(clientPatience))
	dec := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&req); err != nil {
		return req, fmt.Errorf("the daemon cannot read the request (the limit is %d bytes): %w", maxRequest, err)
	}
	return req, conn.SetReadDeadline(time.Time{})
}

func handle[T any](mux *http.ServeMux, command string, changes bool, warnings func() []string,
	serve func(context.Context, Request) iter.Seq2[T, error]) {
	mux.HandleFunc("POST "+route(command), func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/jsonl")
		enc := json.NewEncoder(w)
		req, err := decode(w, r, changes)
		if err == nil {
			var item T
			for item, err = range serve(r.Context(), req) {
				if err != nil || enc.Encode(line[T]{Item: &item}) != nil {
					break
				}
			}
		}
		if warnings != nil {
			for _, text := range warnings() {
				_ = enc.Encode(line[T]{Warning: text})
			}
		}
		end := line[T]{End: true, Invalid: errors.Is(err, supervisor.ErrInvalid)}
		if err != nil {
			end.Error = err.Error()
		}
		_ = enc.Encode(end) // The client may have left.
	})
}
