package kernel

import (
	"errors"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// cheapCounters lists the drivers that give their counters from memory or from
// registers. Others may ask their firmware each time, as mlx5 does. vmxnet3 has
// none, and asks the hypervisor.
var cheapCounters = []string{
	"e1000", "e1000e", "igb", "igc", "ixgbe", "ixgbevf", "i40e", "iavf", "ice", "bnxt_en", "tg3",
	"ena", "gve", "hv_netvsc", "virtio_net", "vmxnet3", "tun", "veth",
}

// The drop counters matter while nothing arrives. At other times it is enough
// to know whether they rise anyway.
const (
	dropsEvery     = slowEvery / 2
	busyDropsEvery = 4 * slowEvery
)

// counterFiles follows an interface's frame counters. Each reading makes the
// driver gather all that it has.
type counterFiles struct {
	cheap bool
	// Frames sent and received; dropped; and missed, in three ways.
	files [6]sysfs.File

	tx, rx, dropped, missed uint64
	dropsAt                 time.Time
}

func (c *counterFiles) open(dir, driver string) {
	c.cheap = slices.Contains(cheapCounters, driver)
	for i, name := range []string{"tx_packets", "rx_packets", "rx_dropped", "rx_missed_errors", "rx_fifo_errors", "rx_over_errors"} {
		c.files[i] = sysfs.Open(dir + "/statistics/" + name)
	}
}

func (c *counterFiles) close() {
	for _, f := range c.files {
		f.Close()
	}
}

// read repeats the last values of counters that are not cheap, unless they are needed.
func (c *counterFiles) read(s *nic.Sample, now time.Time, needed bool) error {
	if c.cheap || needed {
		tx, txErr := c.files[0].Number()
		rx, rxErr := c.files[1].Number()
		if err := errors.Join(txErr, rxErr); err != nil {
			return err
		}
		if age := now.Sub(c.dropsAt); rx == c.rx && age >= dropsEvery || age >= busyDropsEvery {
			c.dropsAt, c.missed = now, 0
			c.dropped, _ = c.files[2].Number()
			for _, f := range c.files[3:] {
				n, _ := f.Number()
				c.missed += n
			}
		}
		c.tx, c.rx = tx, rx
	}
	s.TxPackets, s.RxPackets, s.RxDropped, s.RxMissed = c.tx, c.rx, c.dropped, c.missed
	return nil
}
