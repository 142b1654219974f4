package daemon

import (
	"bytes"
	"context"
	"os"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
	"github.com/nicwarden/nicwarden/nic/kernel"
)

const (
	// The inventory is taken every inventoryEvery while a NIC is awaited or the
	// interfaces change. Else only a card that makes none could have come, or a case been closed.
	inventoryEvery, idleInventoryEvery = housekeepingEvery, time.Minute
	inventoryLimit                     = 30 * time.Second
)

// takeInventory reports the NICs that have not come up, until ctx ends.
func (d *daemon) takeInventory(ctx context.Context) {
	machine, _ := os.ReadFile("/sys/class/dmi/id/product_uuid") // Many boards have none.
	r := &inventory{boot: d.finder.boot, machine: string(bytes.TrimSpace(machine)), store: d.State, manager: d.manager, placeAt: kernel.PlaceAt, firmware: func(address string) []string {
		files, err := kernlog.UnloadedFirmware(address)
		if err != nil {
			d.log.Warn("cannot tell whether a firmware file is missing", "address", address, "error", err)
		}
		return files
	}}
	var (
		slot    deadline.Slot
		last    *scan
		lastAt  time.Time
		waiting bool
	)
	for {
		d.finder.mu.Lock()
		found := d.finder.found
		d.finder.mu.Unlock()
		if found != nil && (waiting || found != last || time.Since(lastAt) >= idleInventoryEvery) {
			last, lastAt = found, time.Now()
			// A probe that hangs holds a lock that sysfs may wait for.
			more, err := deadline.Call(ctx, &slot, inventoryLimit, func(ctx context.Context) (bool, error) {
				t := scan{found.present, kernel.ListMissing(), found.held}
				if err := ctx.Err(); err != nil {
					return false, err
				}
				return r.update(t), nil
			})
			waiting = more || err != nil
		}
		select {
		case <-ctx.Done():
			return
		case <-afterAligned(inventoryEvery):
		}
	}
}
