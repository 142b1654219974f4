package daemon

import (
	"context"

	"github.com/nicwarden/nicwarden/supervisor"
)

// statistics gives a kernel NIC's counters the names of a driven one's.
func (d *daemon) statistics(ctx context.Context, s supervisor.Status) map[string]uint64 {
	if n := d.drivenAt(s.Address); n != nil {
		return n.Statistics(ctx)
	}
	for _, v := range d.supervisor.Vitals() {
		if c := v.Counters; v.Address == s.Address && v.Name == s.NIC {
			return map[string]uint64{"ifspeed": uint64(v.Speed) * 1e6, "tx_discarded": v.Dropped,
				"ipackets": c.RxPackets, "opackets": c.TxPackets, "rbytes": c.RxBytes, "obytes": c.TxBytes, "ierrors": c.RxErrors, "oerrors": c.TxErrors,
				"rx_dropped": c.RxDropped, "tx_dropped": c.TxDropped, "fcs_errors": c.RxCRC, "align_errors": c.RxFrame, "length_errors": c.RxLength,
				"carrier_errors": c.TxCarrier, "tx_late_collisions": c.TxWindow}
		}
	}
	return nil
}
