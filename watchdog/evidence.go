package watchdog

import (
	"fmt"
	"maps"
)

// evidence adds to a finding's own what a reset is about to destroy.
func (w *Watchdog) evidence(own map[string]string) map[string]string {
	s, c := w.last, w.counters
	e := map[string]string{"tx_packets": number(s.TxPackets), "rx_packets": number(s.RxPackets),
		"rx_missed": number(s.RxMissed), "rx_dropped": number(s.RxDropped),
		"rx_errors": number(c.RxErrors), "tx_errors": number(c.TxErrors), "tx_dropped": number(c.TxDropped)}
	for _, kind := range damage(c) {
		if kind.n > 0 {
			e[kind.key] = number(kind.n)
		}
	}
	for i, q := range s.Queues {
		if q.Inflight+q.Timeouts > 0 || i == 0 {
			e[fmt.Sprintf("tx_queue_%d", i)] = fmt.Sprintf("inflight=%d timeouts=%d", q.Inflight, q.Timeouts)
		}
	}
	if s.Bus.Registers != "" {
		e["pci"] = s.Bus.Registers
	}
	maps.Copy(e, own)
	return e
}
