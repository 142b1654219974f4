package sockets

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/nic"
)

// errShared says that a stale membership cannot be renewed, since leaving it would cost another its own.
var errShared = errors.New("the interface holds the group for the kernel or for a socket that is not on record")

// Release leaves the memberships that went stale with their interface. Call it
// before another takes the index. It spares any whose index has the group, so a
// late or second call does no harm.
func Release(ctx context.Context, want nic.Settings) error {
	j, err := newJob(ctx, want, slices.Collect(maps.Keys(want)))
	if err != nil {
		return err
	}
	j.release()
	return j.err()
}

// Restore attaches the missing sockets to the interface with the given index,
// and returns the keys of those that now are. It passes over what has lapsed or
// is unreplayable, and goes on after a failure.
//
// Without Release, a group may have gained a user while stale sockets list it.
// Its count comes right only if all its members leave and join again, which is
// done if all of them are in want.
func Restore(ctx context.Context, index uint32, want nic.Settings, missing []string) (restored []string, err error) {
	j, err := newJob(ctx, want, missing)
	if err != nil {
		return nil, err
	}
	j.rebind(index)
	j.release()
	j.recount(index, want)
	j.each(kindGroup, func(r recipe, fd int) error { return r.rejoin(fd, index) })
	return slices.Sorted(maps.Keys(j.todo)), j.err()
}

// Lapsed reports whether nothing is pending any more: the socket is closed, its
// process is gone, or its owner has bound it to something else. In doubt it is pending.
func Lapsed(ctx context.Context, s nic.Setting) bool {
	r, err := recipeOf(s)
	if err != nil || ctx.Err() != nil {
		return false
	}
	if r.Holder.PID != 0 && errors.Is(r.Holder.check(), errLapsed) {
		return true
	}
	switch {
	case r.Kind == kindPacket:
		text, err := table("packet")
		now, open := parsePackets(text)[r.Holder.Inode]
		return err == nil && (!open || r.repurposed(now, r.Index))
	case r.Kind == kindGroup && r.Holder.PID != 0:
		return errors.Is(r.Holder.borrow(func(fd int) error {
			if r.moved(fd, r.Index) {
				return errLapsed
			}
			return nil
		}), errLapsed)
	}
	return false
}

// A job takes recipes through several steps. One that fails or lapses drops out.
type job struct {
	ctx    context.Context
	groups map[uint32]groupTable // as the job found them
	todo   map[string]recipe
	errs   []error
}

func newJob(ctx context.Context, want nic.Settings, keys []string) (*job, error) {
	groups, err := readGroups(func(uint32) bool { return true })
	j := &job{ctx: ctx, groups: groups, todo: map[string]recipe{}}
	for _, key := range keys {
		if s, ok := want[key]; ok && strings.HasPrefix(key, Prefix) && !s.Unreplayable {
			r, err := recipeOf(s)
			if err == nil && r.Kind != kindPacket && r.Kind != kindGroup {
				err = fmt.Errorf("unknown kind of socket %q", r.Kind)
			}
			j.todo[key] = r
			j.dropIf(key, err)
		}
	}
	return j, err
}

func (j *job) err() error { return errors.Join(j.errs...) }

func (j *job) dropIf(key string, err error) {
	if err == nil {
		return
	}
	delete(j.todo, key)
	if !errors.Is(err, errLapsed) {
		j.errs = append(j.errs, fmt.Errorf("%s: %w", key, err))
	}
}

// each takes the sockets of one kind through a step.
func (j *job) each(k kind, step func(r recipe, fd int) error) {
	for _, key := range slices.Sorted(maps.Keys(j.todo)) {
		r := j.todo[key]
		if r.Kind != k {
			continue
		}
		err := j.ctx.Err()
		if err == nil {
			err = r.Holder.borrow(func(fd int) error { return step(r, fd) })
		}
		j.dropIf(key, err)
	}
}

func (j *job) rebind(index uint32) {
	wanted := map[uint64]bool{}
	for _, r := range j.todo {
		wanted[r.Holder.Inode] = true
	}
	now, err := readPackets(j.ctx, func(inode uint64, _ endpoint) bool { return wanted[inode] })
	j.each(kindPacket, func(r recipe, fd int) error {
		e, open := now[r.Holder.Inode]
		switch {
		case err != nil:
			return err
		case !open:
			return errLapsed
		}
		return r.rebind(j.ctx, fd, index, e)
	})
}

func (j *job) release() {
	j.each(kindGroup, func(r recipe, fd int) error {
		if j.groups[r.Index].users[r.Group] > 0 {
			return nil
		}
		return leave(fd, r.Index, r.Group)
	})
}

// recount deals with the sockets that release had to spare.
func (j *job) recount(index uint32, want nic.Settings) {
	doubtful := map[netip.Addr]error{}
	spared := func(r recipe, fd int) bool {
		_, ok := listed(fd, index, r.Group)
		return ok
	}
	j.each(kindGroup, func(r recipe, fd int) error {
		if spared(r, fd) {
			doubtful[r.Group] = nil
		}
		return nil
	})
	if len(doubtful) == 0 {
		return
	}
	inventories, err := new(Scanner).take(j.ctx, []uint32{index}, map[uint32]nic.Settings{index: want})
	for group := range doubtful {
		doubtful[group] = err
		if err == nil {
			doubtful[group] = j.renew(inventories[0], group, want)
		}
	}
	j.each(kindGroup, func(r recipe, fd int) error {
		if spared(r, fd) {
			return doubtful[r.Group]
		}
		return nil
	})
}

// renew has all members of a group leave and join again, if it has too few users for them.
func (j *job) renew(inv *inventory, group netip.Addr, want nic.Settings) error {
	members := inv.members[group]
	if len(members) <= inv.users[group] {
		return nil
	}
	if j.groups[inv.index].kernelUsers(group) > 0 {
		return errShared
	}
	for _, m := range members {
		if s, recorded := want[m.key()]; !recorded || s.Unreplayable {
			return errShared
		}
	}
	// ctx is not heeded here: whoever has left must join again.
	var errs []error
	for _, m := range members {
		errs = append(errs, m.Holder.borrow(func(fd int) error { return leave(fd, inv.index, group) }))
	}
	for _, m := range members {
		errs = append(errs, m.Holder.borrow(func(fd int) error { return join(fd, inv.index, group, m.Filter) }))
	}
	return errors.Join(slices.DeleteFunc(errs, func(err error) bool { return errors.Is(err, errLapsed) })...)
}
