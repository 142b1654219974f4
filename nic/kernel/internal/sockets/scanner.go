package sockets

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// forgetAfter bounds the cache on a host whose interfaces come and go.
const forgetAfter = 10 * time.Minute

// A Scanner finds the sockets attached to interfaces, and remembers who holds
// them. The zero value is ready, and safe for concurrent use.
type Scanner struct {
	own ownSockets

	mu          sync.Mutex // never held across a system call
	inventories map[place]*inventory
}

type place struct {
	netns uint64
	index uint32
}

// Read returns, by interface, the sockets of other processes that are attached
// and working. known is what was recorded before, if anything. After a restart
// it keeps the keys as they were, and tells a stale membership from a newer one.
func (s *Scanner) Read(ctx context.Context, indexes []uint32, known map[uint32]nic.Settings) (map[uint32]nic.Settings, error) {
	inventories, err := s.take(ctx, indexes, known)
	if err != nil {
		return nil, err
	}
	own := s.own.test(ctx)
	all := map[uint32]nic.Settings{}
	for _, inv := range inventories {
		all[inv.index] = inv.settings(own)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return all, nil
}

func (s *Scanner) take(ctx context.Context, indexes []uint32, known map[uint32]nic.Settings) ([]*inventory, error) {
	var inventories []*inventory
	for _, index := range indexes {
		inventories = append(inventories, newInventory(index))
	}
	if err := s.readTables(ctx, inventories); err != nil {
		return nil, err
	}
	netns := threadNetns()
	var unexplained []*inventory
	for _, inv := range inventories {
		inv.inherit(ctx, s.recall(place{netns, inv.index}), known[inv.index])
		if inv.needsWalk() {
			unexplained = append(unexplained, inv)
		} else {
			// What is unexplained again later need not have the same cause.
			inv.walk.balance, inv.walk.orphans = inv.balance(), inv.orphans()
		}
	}
	if len(unexplained) > 0 {
		if err := s.explain(ctx, unexplained); err != nil {
			return nil, err
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	for _, inv := range inventories {
		inv.judge()
	}
	s.remember(netns, inventories)
	return inventories, nil
}

// explain walks the processes for what the inventories lack.
func (s *Scanner) explain(ctx context.Context, inventories []*inventory) error {
	blind, err := walk(ctx, inventories)
	if err != nil {
		return err
	}
	before := map[*inventory]inventory{}
	for _, inv := range inventories {
		before[inv] = *inv
		inv.walk = outcome{time.Now(), inv.incarnation, inv.balance(), inv.orphans(), blind}
	}
	// A socket that was closed meanwhile is no orphan, and one that joined is not one too many.
	if err := s.readTables(ctx, inventories); err != nil {
		return err
	}
	for inv, was := range before {
		inv.incarnation = was.incarnation
		maps.DeleteFunc(inv.endpoints, func(inode uint64, _ endpoint) bool { return was.endpoints[inode].kind == "" })
	}
	return nil
}

// readTables fills in what the kernel tells without a walk.
func (s *Scanner) readTables(ctx context.Context, inventories []*inventory) error {
	own := s.own.test(ctx)
	endpoints, err := readPackets(ctx, func(inode uint64, e endpoint) bool {
		return (e.bound == 0 || slices.ContainsFunc(inventories, func(inv *inventory) bool { return e.on(inv.index) })) && !own(inode)
	})
	xdp, xdpErr := readXDP(ctx)
	groups, groupsErr := readGroups(func(index uint32) bool {
		return slices.ContainsFunc(inventories, func(inv *inventory) bool { return inv.index == index })
	})
	if err := cmp.Or(ctx.Err(), err, xdpErr, groupsErr); err != nil {
		return err
	}
	maps.Copy(endpoints, xdp)
	for _, inv := range inventories {
		t := groups[inv.index]
		inv.incarnation, inv.users, inv.endpoints = t.incarnation(), map[netip.Addr]int{}, map[uint64]endpoint{}
		for group, users := range t.users {
			inv.users[group] = users - t.kernelUsers(group)
		}
		for inode, e := range endpoints {
			if e.on(inv.index) {
				inv.endpoints[inode] = e
			}
		}
	}
	return nil
}

func threadNetns() uint64 { return sysfs.Inode("/proc/thread-self/ns/net") }

func (s *Scanner) recall(p place) *inventory {
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(s.inventories[p], &inventory{})
}

func (s *Scanner) remember(netns uint64, inventories []*inventory) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.inventories == nil {
		s.inventories = map[place]*inventory{}
	}
	maps.DeleteFunc(s.inventories, func(_ place, inv *inventory) bool { return time.Since(inv.taken) > forgetAfter })
	for _, inv := range inventories {
		s.inventories[place{netns, inv.index}] = inv
	}
}
