package sockets

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/procs"
)

// hostPIDNamespace is the inode that the kernel gives the first PID namespace.
const hostPIDNamespace = 0xeffffffc

// A walker looks through the processes' descriptors for what some inventories lack.
type walker struct {
	ctx         context.Context
	inventories []*inventory

	orphans map[uint64]bool
	groups  map[*inventory][]netip.Addr // only inventories with users unaccounted for
	asked   map[uint64]bool
	blind   bool
}

// walk adds holders and members to the inventories. blind says that some may be out of sight.
func walk(ctx context.Context, inventories []*inventory) (blind bool, err error) {
	w := &walker{
		ctx: ctx, inventories: inventories, orphans: map[uint64]bool{}, groups: map[*inventory][]netip.Addr{}, asked: map[uint64]bool{},
		blind: sysfs.Inode("/proc/self/ns/pid") != hostPIDNamespace,
	}
	for _, inv := range inventories {
		for inode := range inv.orphans() {
			w.orphans[inode] = true
		}
		w.recount(inv)
	}
	// In the order of the numbers, a shared socket is mostly found with the parent.
	pids := slices.Sorted(slices.Values(procs.All()))
	if err := w.throughListed(pids); err != nil {
		return false, err
	}
	err = w.throughUnbound(pids)
	return w.blind, errors.Join(err, ctx.Err())
}

// throughListed looks for the sockets that the kernel's tables name.
func (w *walker) throughListed(pids []procs.PID) error {
	candidates := map[uint64]bool{}
	if len(w.groups) > 0 {
		for _, name := range []string{"udp", "udp6", "raw", "raw6"} {
			text, err := table(name)
			if err != nil {
				return err
			}
			parseInodes(text, candidates)
		}
	}
	more := func() bool { return len(w.orphans) > 0 || len(w.groups) > 0 && len(candidates) > 0 }
	w.each(pids, more, func(h holder) {
		switch {
		case w.orphans[h.Inode]:
			w.adopt(h.identified())
		case candidates[h.Inode] && w.ask(h, func(int) bool { return true }):
			delete(candidates, h.Inode)
		}
	})
	return nil
}

// throughUnbound looks for members that have no port, and so are in no table.
func (w *walker) throughUnbound(pids []procs.PID) error {
	if len(w.groups) == 0 {
		return nil
	}
	ours, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer closeFD(ours)
	netns, cookie := threadNetns(), netnsCookie(ours)
	pids = slices.DeleteFunc(pids, func(pid procs.PID) bool { return w.ctx.Err() != nil || sysfs.Inode(pid.Path("ns/net")) != netns })
	w.each(pids, func() bool { return len(w.groups) > 0 }, func(h holder) {
		if !w.asked[h.Inode] && canJoin(h) {
			// A socket of another namespace may list the same group and index.
			w.ask(h, func(fd int) bool { return netnsCookie(fd) == cookie })
		}
	})
	return nil
}

func (w *walker) each(pids []procs.PID, more func() bool, visit func(holder)) {
	for _, pid := range pids {
		if !more() || w.ctx.Err() != nil {
			return
		}
		w.note(eachSocket(w.ctx, pid, func(h holder) bool {
			visit(h)
			return more()
		}))
	}
}

func (w *walker) note(err error) { w.blind = w.blind || err != nil && !errors.Is(err, errLapsed) }

func (w *walker) adopt(h holder) {
	delete(w.orphans, h.Inode)
	for _, inv := range w.inventories {
		if _, attached := inv.endpoints[h.Inode]; attached {
			inv.holders[h.Inode] = h
		}
	}
}

// ask tries the groups with users unaccounted for on a socket, and reports whether it could.
func (w *walker) ask(h holder, local func(fd int) bool) bool {
	if len(w.groups) == 0 {
		return true
	}
	h = h.identified()
	err := h.borrow(func(fd int) error {
		if !local(fd) {
			return nil
		}
		for inv, groups := range w.groups {
			for _, group := range groups {
				if _, found := inv.members[group][h.Inode]; !found && w.ctx.Err() == nil {
					inv.ask(fd, h, group, false)
				}
			}
			w.recount(inv)
		}
		return nil
	})
	w.note(err)
	w.asked[h.Inode] = err == nil
	return err == nil
}

func (w *walker) recount(inv *inventory) {
	if groups := inv.unaccounted(); len(groups) > 0 {
		w.groups[inv] = groups
	} else {
		delete(w.groups, inv)
	}
}

// canJoin tells a datagram socket from the mass of TCP ones without copying it.
func canJoin(h holder) bool {
	var name [32]byte
	_, err := unix.Getxattr(h.path(), "system.sockprotoname", name[:])
	return err == nil && slices.ContainsFunc([]string{"UDP", "RAW", "PING"}, func(protocol string) bool {
		return strings.HasPrefix(string(name[:]), protocol)
	})
}

// netnsCookie is 0 for every socket before Linux 5.14.
func netnsCookie(fd int) uint64 {
	cookie, _ := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return cookie
}

// eachSocket calls visit for a process's sockets until it returns false.
func eachSocket(ctx context.Context, pid procs.PID, visit func(holder) bool) error {
	dir, err := unix.Open(pid.Path("fd"), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return lapsedIfGone(err)
	}
	defer closeFD(dir)
	var entries [4096]byte
	var link [32]byte
	for {
		n, err := unix.ReadDirent(dir, entries[:])
		if err != nil || n == 0 {
			return lapsedIfGone(err)
		}
		_, _, names := unix.ParseDirent(entries[:n], -1, nil)
		for _, name := range names {
			if err := ctx.Err(); err != nil {
				return err
			}
			size, err := unix.Readlinkat(dir, name, link[:])
			// A process that has just ended gives EACCES too.
			if errors.Is(err, fs.ErrPermission) && pid.Name() != "" {
				return err
			}
			inode := parseSocketLink(string(link[:max(size, 0)]))
			fd, _ := strconv.Atoi(name)
			if err == nil && inode != 0 && !visit(holder{PID: pid, FD: fd, Inode: inode}) {
				return nil
			}
		}
	}
}
