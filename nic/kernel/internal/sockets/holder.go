package sockets

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/procs"
)

var (
	// errLapsed says that the socket is closed, or that its owner has put it to another use.
	errLapsed = errors.New("the socket is closed or bound elsewhere")
	// errClass says that a copy would change how the owner's traffic is classified.
	errClass = errors.New("its process is in another net_cls or net_prio cgroup")
)

// A holder is a process's descriptor of a socket. PID is 0 if none was found.
type holder struct {
	PID   procs.PID `json:"pid,omitempty"`
	Start uint64    `json:"start,omitempty"` // in ticks since boot; tells a reused PID
	Name  string    `json:"name,omitempty"`
	FD    int       `json:"fd,omitempty"`
	Inode uint64    `json:"inode,omitempty"`
}

func (h holder) path() string { return h.PID.Path("fd/" + strconv.Itoa(h.FD)) }

// identified fills in what the walk does not read for every descriptor.
func (h holder) identified() holder {
	h.Start, h.Name = parseStart(sysfs.Text(h.PID.Path("stat"))), printable(h.PID.Name())
	return h
}

// check returns errLapsed if the descriptor is no longer this socket.
func (h holder) check() error {
	stat, err := os.ReadFile(h.PID.Path("stat"))
	if err != nil {
		return lapsedIfGone(err)
	}
	if parseStart(string(stat)) != h.Start {
		return errLapsed
	}
	// A stat would follow the link, perhaps to a file behind the dead NIC.
	link, err := os.Readlink(h.path())
	if err == nil && parseSocketLink(link) != h.Inode {
		return errLapsed
	}
	return lapsedIfGone(err)
}

func lapsedIfGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EBADF) {
		return errLapsed
	}
	return err
}

// pidfd opens the process, if it still holds the socket and a copy would be harmless.
func (h holder) pidfd() (int, error) {
	if err := h.check(); err != nil {
		return 0, err
	}
	// The kernel gives a socket the class and priority of whoever receives it.
	theirs, err := os.ReadFile(h.PID.Path("cgroup"))
	if err == nil && parseNetCgroups(string(theirs)) != parseNetCgroups(sysfs.Text("/proc/thread-self/cgroup")) {
		return 0, errClass
	}
	pidfd, err := unix.PidfdOpen(int(h.PID), 0)
	if err != nil {
		return 0, fmt.Errorf("pidfd_open: %w", lapsedIfGone(err))
	}
	return pidfd, nil
}

// reachable reports whether borrow would be allowed, without making a copy.
func (h holder) reachable() bool {
	pidfd, err := h.pidfd()
	if err != nil {
		return false
	}
	defer closeFD(pidfd)
	_, err = unix.PidfdGetfd(pidfd, -1, 0) // The right is checked before the number.
	return errors.Is(err, unix.EBADF)
}

// borrow calls f with a copy of the descriptor. The copy shares its flags with
// the owner, so it must never go into an os.File or a net.Conn.
func (h holder) borrow(f func(fd int) error) error {
	pidfd, err := h.pidfd()
	if err != nil {
		return err
	}
	defer closeFD(pidfd)
	fd, err := unix.PidfdGetfd(pidfd, h.FD, 0)
	if err != nil {
		return fmt.Errorf("pidfd_getfd: %w", lapsedIfGone(err))
	}
	defer closeFD(fd)
	// The owner may have reused the number since the check.
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFSOCK || st.Ino != h.Inode {
		return errLapsed
	}
	return f(fd)
}

func closeFD(fd int) { _ = unix.Close(fd) }
