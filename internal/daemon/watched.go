package daemon

import (
	"context"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/supervisor"
)

// recordWatching tells the history which NICs are supervised, until ctx ends.
func (d *daemon) recordWatching(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-afterAligned(housekeepingEvery):
		}
		d.noteWatched()
	}
}

func (d *daemon) noteWatched() {
	var nics []ereports.Watch
	for _, v := range d.supervisor.Vitals() {
		if !v.Stuck && v.Service != supervisor.Absent {
			nics = append(nics, ereports.Watch{NIC: v.Name, Address: v.Address, MAC: v.MAC})
		}
	}
	d.History.Watching(nics)
}
