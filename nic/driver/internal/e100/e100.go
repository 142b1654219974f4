// Package e100 drives the Intel 82557, 82558, 82559, 82550 and 82551.
//
// The chip is two machines that follow linked lists in memory. The command unit
// runs blocks in order, and sending a frame is just one kind: so a change of
// filter waits behind the frames before it, and completes some time later. The
// receive unit fills descriptors until it meets the last, and then stays
// stopped until it is started again.
//
// There are two timeouts. A frame that never completes is a stall, which the
// supervisor's watchdog finds as for any NIC. Any other command that does not
// is found here, in Watch, and is no_response.
package e100

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/nic/driver/internal/mac"
)

const intel = 0x8086 << 16

// Driver is for mac.Serve.
var Driver = mac.Driver{
	Name:   "nicwarden-e100",
	Models: map[uint32]string{intel | 0x1209: "Intel 82559ER", intel | 0x1229: "Intel 82557/8/9"},
	Needs:  needs,
	New: func(b mac.Board) mac.Chip {
		return &chip{Board: b, list: list{memory: b.Memory.Take(listSize * blockSize)},
			area: area{pool: b.Memory.Pool(areaSize)}, dump: dump{memory: b.Memory.Take(dumpSize)}}
	},
}

// commandTicks is how long the device may take over a command.
const commandTicks = 10

var le = binary.LittleEndian

type chip struct {
	mac.Board
	phy  int // its address
	list list
	area area
	dump dump
}

func (c *chip) Seal(s *mac.Seal) {
	s.Add(mac.BytesOf(&c.Board), mac.BytesOf(&c.phy), mac.BytesOf(&c.list.memory), mac.BytesOf(&c.area.pool), mac.BytesOf(&c.dump.memory))
}

// is82557 takes a revision of all ones for the oldest, as Linux's e100_get_defaults does.
func (c *chip) is82557() bool {
	const first82558 = 4
	return c.Device.Revision < first82558 || c.Device.Revision == 0xff
}

// command waits until the last one has been accepted, since they share the pointer.
func (c *chip) command(code uint8, pointer uint64) error {
	if err := c.Await("accepting a command", 100*time.Millisecond, func() bool { return c.Read8(regCommand) == 0 }); err != nil {
		return err
	}
	if code != unitResume && code != dumpAndClear {
		c.Write32(regPointer, uint32(pointer))
	}
	c.Write8(regCommand, code)
	return nil
}

func (c *chip) ReadPHY(register int) (uint16, error) { return c.MDIO(regMDI, c.phy, register, -1) }

func (c *chip) WritePHY(register int, value uint16) error {
	_, err := c.MDIO(regMDI, c.phy, register, int(value))
	return err
}

func (c *chip) port(what uint32) {
	c.Write32(regPort, what)
	c.Read8(regStatus) // That sends the write on its way.
	c.Delay(20 * time.Microsecond)
	c.Write8(regMask, maskAll)
}

// Stop takes the chip off the bus, as only a selective reset does cleanly.
func (c *chip) Stop() { c.port(portSelectiveReset) }

// The EEPROM has the PHY's address.
const phyWord, phyAddress = 6, 0x1f

func (c *chip) Reset() (mac.Traits, error) {
	t, width, err := c.reset()
	if err != nil {
		return t, err
	}
	words, address, err := mac.ReadEEPROM(1<<width, func(word int) (uint16, error) { return c.readEEPROM(word, width), nil })
	if err == nil {
		t.MAC, c.phy = address, int(words[phyWord]&phyAddress)
	}
	return t, err
}

// TakeOver resets the chip all the same, which takes microseconds. It is the EEPROM that is slow.
func (c *chip) TakeOver() (mac.Traits, bool) {
	t, width, err := c.reset()
	if err == nil {
		c.phy = int(c.readEEPROM(phyWord, width) & phyAddress)
	}
	return t, err == nil
}

func (c *chip) reset() (t mac.Traits, eepromWidth int, err error) {
	if c.Read32(regStatus) == 0xffffffff {
		return t, 0, mac.ErrGone
	}
	c.Stop()
	c.port(portReset)
	c.Write8(regCauses, 0xff)
	t = mac.Traits{MaxMTU: 1500, Multicast: mostMulticast, Statistics: []mac.Stat{mac.ReceiverRestarts}}
	for _, counter := range counters {
		t.Statistics = append(t.Statistics, counter.stat)
	}
	eepromWidth, err = c.eepromWidth()
	return t, eepromWidth, err
}

func (c *chip) Start() error {
	c.area.start()
	err := cmp.Or(c.command(unitBase, 0), c.command(receiverBase, 0), c.command(dumpAddress, c.dump.memory.Address))
	if err == nil && needsMicrocode(c.Device.Revision) {
		return c.loadMicrocode()
	}
	return err
}

func (c *chip) Acknowledge() (link bool, err error) {
	c.Write8(regMask, maskAll)
	causes := c.Read8(regCauses)
	if causes == 0xff {
		return false, mac.ErrGone
	}
	c.Write8(regCauses, causes)
	return false, nil // It has no interrupt for that.
}

func (c *chip) Listen(transmits bool) {
	if transmits || !c.area.started {
		c.Write8(regMask, 0)
	} else {
		c.Write8(regMask, maskCommands)
	}
}

func (c *chip) Watch(counters *mac.Counters) error {
	if c.Read32(regStatus) == 0xffffffff {
		return mac.ErrGone
	}
	counters.Add(mac.ReceiverRestarts, c.area.restarts)
	c.area.restarts = 0
	if c.is82557() {
		c.list.repeatMulticast()
	}
	return cmp.Or(c.list.check(), c.area.check(), c.collect(counters))
}

func (c *chip) Describe() string {
	return fmt.Sprintf("scb=%08x cb_clean=%d cb_next=%d cb_oldest=%08x rfd_next=%d rfd_oldest=%08x", c.Read32(regStatus),
		c.list.clean, c.list.next, mac.Load32(c.list.block(c.list.clean).Bytes), c.area.next, mac.Load32(c.area.header(c.area.next).Bytes))
}
