package kernel

import (
	"fmt"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

// A dumpLayout places the receiver's registers in a driver's dump (ethtool -d), in 32-bit words.
type dumpLayout struct {
	version uint32 // the top byte of the dump's own
	control int
	// ring is followed by the head and the tail. It is 0 where there are several,
	// since the first may be a virtual function's or an AF_XDP socket's.
	ring int
}

// receiverEnable is a bit of the control register.
const receiverEnable = 1 << 1

// dumpLayouts are from Linux 6.12. None of these dumps clears a register that its driver needs.
var dumpLayouts = map[string]dumpLayout{
	"e1000":  {version: 1, control: 2, ring: 3}, // e1000_get_regs
	"e1000e": {version: 1, control: 2, ring: 3}, // e1000_get_regs
	"igb":    {version: 1, control: 32},         // igb_get_regs
	"igc":    {version: 2, control: 24},         // igc_ethtool_get_regs
}

func (l dumpLayout) size() int { return 4 * (1 + max(l.control, l.ring+2)) }

// read takes a dump that it does not know, or one of a device that is gone, for no evidence.
func (l dumpLayout) read(version uint32, dump []byte) nic.Receiver {
	control := nl.Word(dump, l.control)
	if version>>24 != l.version || len(dump) < l.size() || control == 0xffffffff {
		return nic.Receiver{}
	}
	r := nic.Receiver{Disabled: control&receiverEnable == 0, Registers: fmt.Sprintf("rctl=%08x", control)}
	if l.ring != 0 {
		head, tail := nl.Word(dump, l.ring+1), nl.Word(dump, l.ring+2)
		r.Starved = nl.Word(dump, l.ring) != 0 && head == tail
		r.Registers += fmt.Sprintf(" rdh=%d rdt=%d", head, tail)
	}
	return r
}

// dumpEvery spaces out the dumps of a NIC that is quiet, and not in doubt. One
// can be hundreds of reads from the device.
const dumpEvery = 10 * time.Second

// A receiver reads a device's receive registers while nothing arrives.
type receiver struct {
	mu       sync.Mutex
	received uint64    // guarded by mu; frames, at the last query
	dumped   time.Time // guarded by mu
}

func (r *receiver) due(received uint64, inDoubt bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	due := inDoubt || received == r.received && time.Since(r.dumped) >= dumpEvery
	r.received = received
	if due {
		r.dumped = time.Now()
	}
	return due
}

// readReceiver is for a device that is sound and has a link.
func (b *binding) readReceiver(name string, received uint64, inDoubt bool) (nic.Receiver, error) {
	layout, known := dumpLayouts[b.driver]
	if !known || !b.receiver.due(received, inDoubt) {
		return nic.Receiver{}, nil
	}
	version, dump, err := ethtool.Registers(name, layout.size())
	return layout.read(version, dump), err
}
