package e100

import "github.com/nicwarden/nicwarden/nic/driver/internal/mac"

// A dump is sixteen counters, and then a word that says that it is complete.
const (
	dumpSize     = 17 * 4
	dumpComplete = 0xa007
	dumpStored   = 9 * 4 // where it counts the good frames received
	dumpTicks    = 5     // between two
)

var counters = []struct {
	word int
	stat mac.Stat
}{
	{1, mac.ExcessCollisions}, {2, mac.LateCollisions}, {3, mac.MACTransmitErrors}, {4, mac.CarrierErrors}, {5, mac.Deferred},
	{6, mac.FirstCollisions}, {7, mac.MultiCollisions}, {8, mac.Collisions}, {10, mac.FCSErrors}, {11, mac.AlignErrors},
	{12, mac.NoReceiveBuffer}, {13, mac.MACReceiveErrors}, {15, mac.TooShort},
}

// A dump is asked for in one Watch and collected in a later one, which also
// shows that an idle device still answers.
type dump struct {
	memory  mac.Buffer
	pending bool
	ticks   int // since it was asked for
}

func (c *chip) collect(to *mac.Counters) error {
	d := &c.dump
	mark := d.memory.Bytes[dumpSize-4:]
	switch d.ticks++; {
	case d.pending && mac.Load32(mark) == dumpComplete:
		for _, counter := range counters {
			to.Add(counter.stat, uint64(le.Uint32(d.memory.Bytes[4*counter.word:])))
		}
		d.pending = false
		return c.account(int(le.Uint32(d.memory.Bytes[dumpStored:])))
	case d.pending && d.ticks > commandTicks:
		return mac.Silent("command timeout: the statistics dump did not complete within %v", commandTicks*mac.Tick)
	case !d.pending && d.ticks >= dumpTicks:
		mac.Store32(mark, 0)
		d.pending, d.ticks = true, 0
		return c.command(dumpAndClear, 0)
	}
	return nil
}
