package daemon

import (
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"syscall"

	"github.com/nicwarden/nicwarden/internal/daemon/web"
)

// A site is the server of --listen, which a reload can move.
type site struct {
	handler http.Handler
	address string
	server  *http.Server // nil while there is none
}

// move listens on a new address. commit then gives up the old one, or the new.
func (s *site) move(address string, errorLog *log.Logger) (commit func(keep bool), err error) {
	if address == s.address {
		return func(bool) {}, nil
	}
	next := site{handler: s.handler, address: address}
	if address != "" {
		listener, err := web.Listen(address)
		if errors.Is(err, syscall.EADDRINUSE) && s.server != nil && samePort(address, s.address) {
			return nil, fmt.Errorf("listen: %s overlaps %s, so that change needs a restart", address, s.address)
		} else if err != nil {
			return nil, fmt.Errorf("%w; choose another address with --listen", err)
		}
		next.server = web.NewServer(s.handler)
		next.server.ErrorLog = errorLog
		go func(server *http.Server) { _ = server.Serve(listener) }(next.server) // It returns only when closed.
	}
	return func(keep bool) {
		if keep {
			*s, next = next, *s
		}
		next.close()
	}, nil
}

func samePort(a, b string) bool {
	_, first, _ := net.SplitHostPort(a)
	_, second, _ := net.SplitHostPort(b)
	return first == second
}

func (s *site) close() {
	if s.server != nil {
		_ = s.server.Close()
	}
}
