// Package ethtool makes the ethtool requests that have no netlink form on the
// kernels that nicwarden supports. Each takes the RTNL lock.
package ethtool

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Do makes the request in buf, which starts with its command, and leaves the
// reply there. buf must be large enough for it.
func Do(name string, buf []byte) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd) //nolint:errcheck // Nothing was written.
	// A real pointer, so that it stays right if the stack moves.
	req := struct {
		name [unix.IFNAMSIZ]byte
		data *byte
		_    [24]byte
	}{data: &buf[0]}
	copy(req.name[:unix.IFNAMSIZ-1], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&req))); errno != 0 {
		return errno
	}
	return nil
}
