// Package netns works in other network namespaces, and finds those that depend on this one.
package netns

import (
	"cmp"
	"os"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

const ownPath = "/proc/thread-self/ns/net"

// Current opens the calling thread's namespace.
func Current() (*os.File, error) { return os.Open(ownPath) }

// Do runs f in a namespace. The sockets that f opens stay there, and it sees that
// namespace in /proc/sys and /proc/thread-self, but not in /sys. Goroutines that it starts are at home.
func Do(ns *os.File, f func() error) error {
	return aside(func() error {
		if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("setns", err)
		}
		return f()
	})
}

// Scratch makes a namespace that ends when the file is closed, or this process
// dies. The kernel then sends any physical interface in it to the initial namespace.
func Scratch() (ns *os.File, err error) {
	err = aside(func() (err error) {
		if err = unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		ns, err = Current()
		return err
	})
	return ns, err
}

// aside runs f on a thread that it may take to another namespace.
func aside(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		home, err := Current()
		if err == nil {
			err = f()
			// A thread that cannot return stays locked, and so ends with the goroutine.
			if unix.Setns(int(home.Fd()), unix.CLONE_NEWNET) == nil {
				runtime.UnlockOSThread()
			}
			_ = home.Close()
		}
		done <- err
	}()
	return <-done
}

// cookie identifies the calling thread's namespace for the whole boot. An inode
// is used again, and has to do only before Linux 5.14.
func cookie() (uint64, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	defer unix.Close(fd) //nolint:errcheck // Never used.
	n, _ := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return cmp.Or(n, sysfs.Inode(ownPath)), nil
}
