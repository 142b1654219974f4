package tc

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// From linux/pkt_cls.h. A u32 handle is a table, a bucket and a node.
const (
	u32Hash = 2
	u32Mark = 10 // struct tc_u32_mark

	u32MarkHits = 2 // in words

	u32TableShift = 20
	u32Table      = 0xfff << u32TableShift // a mask; as a handle, the priority's root table
	u32Node       = 0xfff
)

func u32Name(h uint32) string {
	switch {
	case h&u32Table == 0:
		return fmt.Sprintf("::%x", h)
	case h&^u32Table == 0:
		return fmt.Sprintf("%x:", h>>u32TableShift)
	}
	return fmt.Sprintf("%x:%x:%x", h>>u32TableShift, h>>12&0xff, h&u32Node)
}

// untangleU32 gives each u32 table and node of a qdisc one entry.
//
// The tables are the qdisc's, and a dump lists each under every chain and side
// that has its priority. Each priority also has a root table, whose number the
// kernel chooses; so that number is left out of what is compared.
func (s session) untangleU32(filters []entry) ([]entry, error) {
	roots := map[uint32]int{} // by handle, where their priority is in filters
	for i, e := range filters {
		if e.Kind == "u32" && e.Handle == 0 {
			e.Handle = u32Table
			root, err := s.c.Get(unix.RTM_GETTFILTER, e.message(s.index))
			if err != nil {
				return nil, fmt.Errorf("finding the root table of u32: %w", err)
			}
			roots[root.Handle()] = i
		}
	}
	var out []entry
	numbers := slices.Sorted(maps.Keys(roots))
	for i, h := range numbers {
		e := filters[roots[h]]
		e.stage, e.rank = stageRootTables, i
		if i > 0 {
			e.recipe.Skip = uint16((h-numbers[i-1])>>u32TableShift - 1)
		}
		out = append(out, e)
	}
	seen := map[uint32]bool{0: true}
	for _, e := range filters {
		if e.Kind != "u32" {
			out = append(out, e)
			continue
		}
		if _, isRoot := roots[e.Handle]; isRoot || seen[e.Handle] {
			continue
		}
		seen[e.Handle] = true
		options := nl.Parse(e.Options)
		edit(options, u32Mark, func(b []byte) { setWord(b, u32MarkHits, 0) })
		if i, inRoot := roots[e.Handle&u32Table]; inRoot {
			owner := filters[i]
			e.Parent, e.Block, e.Info, e.Attrs = owner.Parent, owner.Block, owner.Info, owner.Attrs
			e.Handle &^= u32Table
			edit(options, u32Hash, func(b []byte) { setWord(b, 0, u32Table) })
		} else if e.Handle&u32Node == 0 {
			e.stage = stageTables
		}
		e.Options = options.Encode()
		out = append(out, e)
	}
	return out, nil
}

// skipTables uses up table numbers, so that the next root table gets its old
// one, which scripts know it by, and not that of a table still to come. A new
// priority takes a number even if its first filter is refused, as this one is
// for having no options.
func (s session) skipTables(e entry) {
	e.Handle, e.Info = 1, e.Info&^majorMask
	for range min(e.recipe.Skip, u32Table>>u32TableShift) {
		_ = s.c.Do(unix.RTM_NEWTFILTER, netlink.Create|netlink.Excl, e.message(s.index))
	}
}
