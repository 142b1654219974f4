package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// longestPath is what struct sockaddr_un has room for.
const longestPath = 107

func checkPath(path string) error {
	if len(path) > longestPath {
		return fmt.Errorf("the socket path %s is longer than %d bytes; choose a shorter one with --socket", path, longestPath)
	}
	return nil
}

// Listen makes the socket, for its owner alone. It replaces one that a dead
// daemon left, and nothing else.
func Listen(path string) (net.Listener, error) {
	if err := checkPath(path); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil { //nolint:gosec // The socket has its own mode.
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket; choose another path with --socket", path)
		}
		conn, err := net.Dial("unix", path)
		if !errors.Is(err, unix.ECONNREFUSED) {
			if err == nil {
				_ = conn.Close()
			}
			return nil, fmt.Errorf("another daemon is listening on %s; stop it, or choose another path with --socket", path)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	l, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Share lets a group open the socket too; a gid below 0 takes that back.
func Share(path string, gid int) error {
	if gid < 0 {
		return os.Chmod(path, 0o600)
	}
	if err := os.Chown(path, -1, gid); err != nil {
		return fmt.Errorf("giving the socket to its group: %w", err)
	}
	return os.Chmod(path, 0o660) //nolint:gosec // The group may only read: see peerIsRoot.
}

// peerIsRoot asks the kernel who is at the other end.
func peerIsRoot(conn net.Conn) bool {
	u, ok := conn.(*net.UnixConn)
	if !ok {
		return false
	}
	raw, err := u.SyscallConn()
	if err != nil {
		return false
	}
	root := false
	_ = raw.Control(func(fd uintptr) {
		cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		root = err == nil && cred.Uid == 0
	})
	return root
}
