// Package ethioctl makes the SIOCETHTOOL ioctl, which takes the RTNL lock.
package ethioctl

import (
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Request returns a buffer of the given size that starts with words, which must fit.
func Request(size int, words ...uint32) []byte {
	buf := make([]byte, size)
	for i, word := range words {
		binary.NativeEndian.PutUint32(buf[4*i:], word)
	}
	return buf
}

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
