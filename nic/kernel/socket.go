package kernel

import (
	"sync"

	"golang.org/x/sys/unix"
)

// A socket is for the interface ioctls that take no lock.
type socket struct {
	mu sync.Mutex
	fd int // guarded by mu; -1 once closed
}

func newSocket() (*socket, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	return &socket{fd: fd}, err
}

func (s *socket) nameOf(index uint32) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var req unix.Ifreq
	req.SetUint32(index)
	err := unix.IoctlIfreq(s.fd, unix.SIOCGIFNAME, &req)
	return req.Name(), err
}

func (s *socket) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = unix.Close(s.fd)
	s.fd = -1
}
