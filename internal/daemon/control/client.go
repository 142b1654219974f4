package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"net"
	"net/http"
	"time"

	"golang.org/x/sys/unix"
)

// ErrNoDaemon is returned when nothing listens on the socket.
var ErrNoDaemon = errors.New("no daemon is listening")

// ErrCutShort is returned when the daemon goes away in the middle of a reply.
var ErrCutShort = errors.New("the daemon's reply was cut short")

// An InvalidError is the daemon's refusal of a key, value or rung.
type InvalidError string

func (e InvalidError) Error() string { return string(e) }

// A Client talks to a daemon.
type Client struct {
	Socket string
	// Warn gets what the daemon says about its own health.
	Warn func(string)
}

// daemonPatience is how long a daemon may take to acknowledge a request.
const daemonPatience = 10 * time.Second

func (c Client) post(ctx context.Context, command string, req Request) (*http.Response, error) {
	if err := checkPath(c.Socket); err != nil {
		return nil, err
	}
	body, err := json.Marshal(req)
	if err != nil {
		return nil, err
	}
	if len(body) > maxRequest {
		return nil, InvalidError(fmt.Sprintf("the request is longer than %d bytes; split it", maxRequest))
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://nicwarden"+route(command), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := (&http.Transport{
		DisableKeepAlives: true, ResponseHeaderTimeout: daemonPatience,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", c.Socket)
		},
	}).RoundTrip(r)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return nil, fmt.Errorf("%w on %s; see 'systemctl status nicwarden', name its socket with --socket, or start one that changes nothing with 'nicwarden run --observe'", ErrNoDaemon, c.Socket)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("no permission to use %s; run the command with sudo, or join the daemon's --group to read", c.Socket)
	case err != nil:
		return nil, fmt.Errorf("the daemon on %s did not answer (%w); see whether it is running", c.Socket, err)
	}
	return resp, nil
}

// Call sends a command, and yields the items of its reply, then any error.
func Call[T any](ctx context.Context, c Client, command string, req Request) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var zero T
		resp, err := c.post(ctx, command, req)
		if err != nil {
			yield(zero, err)
			return
		}
		defer resp.Body.Close() //nolint:errcheck // Only read.
		if resp.StatusCode != http.StatusOK {
			yield(zero, fmt.Errorf("the daemon on %s does not know %q; restart it if nicwarden was upgraded", c.Socket, command))
			return
		}
		for dec := json.NewDecoder(resp.Body); ; {
			var l line[T]
			switch err := dec.Decode(&l); {
			case err != nil:
				yield(zero, fmt.Errorf("%w: %w", ErrCutShort, err))
			case l.Item != nil:
				if yield(*l.Item, nil) {
					continue
				}
			case l.Warning != "":
				c.Warn(l.Warning)
				continue
			case l.Invalid:
				yield(zero, InvalidError(l.Error))
			case l.Error != "":
				yield(zero, errors.New(l.Error))
			case !l.End:
				yield(zero, ErrCutShort)
			}
			return
		}
	}
}
