package raw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// A connection starts as a request to the control socket, and is then upgraded.
const (
	Route    = "POST " + path
	path     = "/v1/tap"
	protocol = "nicwarden-tap/1"
	patience = 10 * time.Second
)

// Dial attaches to a NIC of the daemon on a socket.
func Dial(ctx context.Context, socket, nic string) (io.ReadWriteCloser, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://nicwarden"+path+"?nic="+url.QueryEscape(nic), nil)
	if err != nil {
		return nil, err
	}
	r.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {protocol}}
	resp, err := (&http.Transport{DisableKeepAlives: true, ResponseHeaderTimeout: patience,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		},
	}).RoundTrip(r)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("only root may attach: %w", err)
	case err != nil:
		return nil, fmt.Errorf("no daemon answers on %s: %w", socket, err)
	}
	if conn, ok := resp.Body.(io.ReadWriteCloser); ok && resp.StatusCode == http.StatusSwitchingProtocols {
		return conn, nil
	}
	why, _ := io.ReadAll(io.LimitReader(resp.Body, 4096))
	return nil, errors.Join(errors.New(cmp.Or(strings.TrimSpace(string(why)), resp.Status)), resp.Body.Close())
}

// Handler serves Route. find returns the Hub of a NIC, for a request that may have it.
func Handler(find func(ctx context.Context, nic string) (*Hub, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		hub, err := find(r.Context(), r.URL.Query().Get("nic"))
		if err == nil && r.Header.Get("Upgrade") != protocol {
			err = errors.New("the request must be upgraded to " + protocol)
		}
		var c *Client
		if err == nil {
			c, err = hub.Join(r.Context())
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusForbidden)
			return
		}
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			hub.leave(c)
			return
		}
		// If that fails, so does all that follows.
		_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: "+protocol+"\r\n\r\n")
		c.Serve(conn)
	})
}
