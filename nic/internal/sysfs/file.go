package sysfs

import (
	"bytes"
	"cmp"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// A File is a value that is read often, at one system call each time. It
// survives a rename of its folder. Reading the zero value fails.
type File struct {
	f   *os.File
	raw syscall.RawConn
}

// Open opens a value. If that fails, reading it does.
func Open(path string) File {
	// os.Open would give it to the poller, and Close would wait for a stuck read.
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return File{}
	}
	f := os.NewFile(uintptr(fd), path)
	raw, _ := f.SyscallConn() // It fails only for nil.
	return File{f, raw}
}

// ReadAt returns at most size bytes, which may be up to 32.
func (f File) ReadAt(offset int64, size int) ([]byte, error) {
	if f.raw == nil {
		return nil, os.ErrNotExist
	}
	var read struct {
		buf [32]byte
		n   int
		err error
	}
	err := f.raw.Control(func(fd uintptr) { read.n, read.err = unix.Pread(int(fd), read.buf[:size], offset) })
	return read.buf[:max(0, read.n)], cmp.Or(err, read.err)
}

// Read returns the current value, which must be short.
func (f File) Read() (string, error) {
	text, err := f.ReadAt(0, 32)
	return string(bytes.TrimSpace(text)), err
}

// Number returns the current decimal or 0x value.
func (f File) Number() (uint64, error) {
	text, err := f.Read()
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(text, 0, 64)
}

// Close closes the file, or has a read that is under way do so.
func (f File) Close() { _ = f.f.Close() }
