package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/limit"
	"github.com/nicwarden/nicwarden/supervisor"
)

// clientPatience is how long a client may take over its request.
const clientPatience = 10 * time.Second

// mostClients bounds the connections of root, and those of all other users together.
const mostClients = 64

type rootKey struct{}

func isRoot(ctx context.Context) bool {
	root, _ := ctx.Value(rootKey{}).(bool)
	return root
}

// NewServer returns a server for a listener from Listen. Those who follow the
// history are sent away when ctx ends.
func NewServer(ctx context.Context, d Daemon) *http.Server {
	mux := http.NewServeMux()
	d.routes(ctx, mux)
	limits := map[bool]*limit.Conns{true: {Most: mostClients}, false: {Most: mostClients}}
	return &http.Server{
		Protocols: limit.OnlyHTTP1(),
		ConnState: func(conn net.Conn, state http.ConnState) {
			for root, c := range limits {
				if state != http.StateNew || root == peerIsRoot(conn) {
					c.Track(conn, state)
				}
			}
		},
		Handler:           mux,
		ReadHeaderTimeout: clientPatience,
		IdleTimeout:       clientPatience,
		MaxHeaderBytes:    maxRequest,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, rootKey{}, peerIsRoot(conn))
		},
	}
}

// List yields items, and then err if it is not nil.
func List[T any](items []T, err error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		if !slices.ContainsFunc(items, func(item T) bool { return !yield(item, nil) }) && err != nil {
			var zero T
			yield(zero, err)
		}
	}
}

func decode(w http.ResponseWriter, r *http.Request, changes bool) (Request, error) {
	var req Request
	if changes && !isRoot(r.Context()) {
		return req, errors.New("only root may change anything; run the command with sudo")
	}
	conn := http.NewResponseController(w)
	_ = conn.SetReadDeadline(time.Now().Add(clientPatience))
	dec := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&req); err != nil {
		return req, fmt.Errorf("the daemon cannot read the request (the limit is %d bytes): %w", maxRequest, err)
	}
	return req, cmp.Or(req.Query.Check(), conn.SetReadDeadline(time.Time{}))
}

func handle[T any](mux *http.ServeMux, command string, changes bool, warnings func() []string,
	serve func(context.Context, Request) iter.Seq2[T, error]) {
	mux.HandleFunc("POST "+route(command), func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/jsonl")
		enc := json.NewEncoder(w)
		req, err := decode(w, r, changes)
		conn := http.NewResponseController(w)
		_ = conn.Flush()
		if err == nil { // The work may take long.
			var item T
			for item, err = range serve(r.Context(), req) {
				if err != nil && command == Follow {
					err = enc.Encode(line[T]{Warning: err.Error()})
				} else if err == nil {
					err = enc.Encode(line[T]{Item: &item})
				}
				if err != nil || command == Follow && conn.Flush() != nil {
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
