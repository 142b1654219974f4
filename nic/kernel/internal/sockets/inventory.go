package sockets

import (
	"context"
	"maps"
	"net/netip"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// retryAfter is how long a fruitless walk is believed. It may have missed a
// socket that was passing from one process to another.
const retryAfter = time.Hour

// A member is a socket that lists a group.
type member struct {
	recipe
	// suspect says that it may have joined on an earlier interface with this index.
	suspect bool
}

// An inventory is what is attached to one interface. Once cached it is not changed.
type inventory struct {
	index uint32
	taken time.Time

	// From the kernel's tables.
	incarnation uint64
	users       map[netip.Addr]int // without the IP stack's own
	endpoints   map[uint64]endpoint

	holders map[uint64]holder // of endpoints, by inode
	members map[netip.Addr]map[uint64]member
	walk    outcome
}

// An outcome is what the last whole walk left unexplained.
type outcome struct {
	at          time.Time
	incarnation uint64
	balance     map[netip.Addr]int
	orphans     map[uint64]bool // endpoints that no process was seen to hold
	blind       bool            // some process could not be looked into
}

func newInventory(index uint32) *inventory {
	return &inventory{index: index, taken: time.Now(), holders: map[uint64]holder{}, members: map[netip.Addr]map[uint64]member{}}
}

// inherit takes over the holders of an earlier inventory and of earlier settings, as
// far as they still hold. Those of the settings come first, to keep their keys.
func (inv *inventory) inherit(ctx context.Context, last *inventory, known nic.Settings) {
	inv.walk = last.walk
	adopt := func(h holder) {
		_, attached := inv.endpoints[h.Inode]
		if _, found := inv.holders[h.Inode]; attached && !found && h.check() == nil {
			inv.holders[h.Inode] = h
		}
	}
	ask := func(r recipe) {
		if _, found := inv.members[r.Group][r.Holder.Inode]; found || ctx.Err() != nil {
			return
		}
		before, seen := last.members[r.Group][r.Holder.Inode]
		// One that cannot be asked leaves a user unaccounted for, which the walk takes up.
		_ = r.Holder.borrow(func(fd int) error {
			inv.ask(fd, r.Holder, r.Group, !seen || before.suspect || last.incarnation != inv.incarnation)
			return nil
		})
	}
	for _, r := range recipes(known) {
		if r.Kind == kindGroup {
			ask(r)
		} else {
			adopt(r.Holder)
		}
	}
	for _, h := range last.holders {
		adopt(h)
	}
	for _, members := range last.members {
		for _, m := range members {
			ask(m.recipe)
		}
	}
}

// ask records the socket if it lists the group.
func (inv *inventory) ask(fd int, h holder, group netip.Addr, suspect bool) {
	filter, ok := listed(fd, inv.index, group)
	if !ok {
		return
	}
	if inv.members[group] == nil {
		inv.members[group] = map[uint64]member{}
	}
	r := recipe{Kind: kindGroup, Holder: h, Index: inv.index, Bound: boundDevice(fd), Group: group, Filter: filter}
	inv.members[group][h.Inode] = member{r, suspect}
}

// trusted counts a group's members that are not suspect.
func (inv *inventory) trusted(group netip.Addr) int {
	n := 0
	for _, m := range inv.members[group] {
		if !m.suspect {
			n++
		}
	}
	return n
}

// unaccounted returns the groups that may have members yet to be found. A suspect
// accounts for no user, since the user may be a socket that has joined since.
func (inv *inventory) unaccounted() []netip.Addr {
	var groups []netip.Addr
	for group, users := range inv.users {
		if inv.trusted(group) < users {
			groups = append(groups, group)
		}
	}
	return groups
}

// balance returns users less members, for the groups where the two differ.
func (inv *inventory) balance() map[netip.Addr]int {
	balance := maps.Clone(inv.users)
	for group, members := range inv.members {
		balance[group] -= len(members)
	}
	maps.DeleteFunc(balance, func(_ netip.Addr, n int) bool { return n == 0 })
	return balance
}

func (inv *inventory) orphans() map[uint64]bool {
	orphans := map[uint64]bool{}
	for inode := range inv.endpoints {
		if _, found := inv.holders[inode]; !found {
			orphans[inode] = true
		}
	}
	return orphans
}

// needsWalk reports whether something is unexplained that the last walk did not leave so.
func (inv *inventory) needsWalk() bool {
	orphans := inv.orphans()
	if len(orphans) == 0 && len(inv.unaccounted()) == 0 {
		return false
	}
	return inv.walk.incarnation != inv.incarnation || time.Since(inv.walk.at) > retryAfter ||
		!maps.Equal(inv.walk.orphans, orphans) || !maps.Equal(inv.walk.balance, inv.balance())
}

// judge leaves suspect only the members that are, or may be, cut loose. The
// kernel counts a group's users but does not name them. If more sockets list it
// than that, the stale ones are among those that were there first.
func (inv *inventory) judge() {
	for group, members := range inv.members {
		users := inv.users[group]
		if len(members) > users && inv.trusted(group) <= users {
			continue
		}
		for inode, m := range members {
			m.suspect = len(members) > users
			members[inode] = m
		}
	}
}

// settings returns what is attached and working, except the given sockets.
func (inv *inventory) settings(except func(inode uint64) bool) nic.Settings {
	all := nic.Settings{}
	for inode, e := range inv.endpoints {
		h, found := inv.holders[inode]
		h.Inode = inode
		r := recipe{Kind: e.kind, Holder: h, Index: inv.index, Bound: e.bound, Protocol: e.protocol, Memberships: e.memberships[inv.index]}
		all[r.key()] = r.setting(found && !e.fixed && h.reachable())
	}
	for _, members := range inv.members {
		for inode, m := range members {
			if !m.suspect && !except(inode) {
				// No call joins a group to hear nobody.
				all[m.key()] = m.setting(!m.Filter.Include || len(m.Filter.Sources) > 0)
			}
		}
	}
	// With every process in sight, the rest are the kernel's, as VXLAN's are.
	for group, n := range inv.balance() {
		if n > 0 && inv.walk.blind {
			r := recipe{Kind: kindGroup, Index: inv.index, Group: group}
			all[r.key()] = r.setting(false)
		}
	}
	return all
}
