package sockets

import (
	"context"

	"github.com/nicwarden/nicwarden/nic"
)

// Name is Read without touching any socket, so nothing that it finds can be
// restored, and a group's members stay unknown.
func (s *Scanner) Name(ctx context.Context, indexes []uint32) (map[uint32]nic.Settings, error) {
	var inventories []*inventory
	for _, index := range indexes {
		inventories = append(inventories, newInventory(index))
	}
	if err := s.readTables(ctx, inventories); err != nil {
		return nil, err
	}
	all := map[uint32]nic.Settings{}
	for _, inv := range inventories {
		inv.walk.blind = true
		all[inv.index] = inv.settings(func(uint64) bool { return false })
	}
	return all, nil
}
