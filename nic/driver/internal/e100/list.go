package e100

import (
	"bytes"

	"github.com/nicwarden/nicwarden/nic/driver/internal/mac"
)

const (
	listSize  = 128
	blockSize = 512
	// mostMulticast addresses fit a block, and fill the chip's hash of 64 bits.
	mostMulticast = 64
	// kickEvery so many blocks, so that the wire is busy while the rest are made.
	kickEvery = 8
	// multicastTicks lie between two multicast set-ups of an 82557.
	multicastTicks = 20
)

// A list is the ring of command blocks. The device suspends itself after the
// last, and adding one takes that mark off the one before.
type list struct {
	memory      mac.Buffer
	clean, next int
	unkicked    int
	started     bool
	commands    [listSize]uint16 // the device could overwrite those in the blocks
	data        [listSize][]byte // of those that set it up

	// The data of each set-up command: as it should be, and as last queued.
	wanted, queued [transmit][]byte
	settingUp      int // such commands in the list
	waited         int // ticks for which one has been the oldest
	sinceMulticast int // ticks
}

func (l *list) block(i int) mac.Buffer { return l.memory.Slice(i*blockSize, blockSize) }

func (l *list) link(i int) uint32 { return uint32(l.block((i + 1) % listSize).Address) }

func (l *list) room() bool { return (l.next+2)%listSize != l.clean }

// add returns a block's data, to be filled before commit.
func (l *list) add(command uint16) []byte {
	b := l.block(l.next).Bytes
	l.commands[l.next] = command &^ flexible
	le.PutUint16(b, 0)
	le.PutUint16(b[atCommand:], command|flagSuspend<<8)
	le.PutUint32(b[atLink:], l.link(l.next))
	return b[atData:]
}

func (c *chip) commit() error {
	l := &c.list
	mac.Store8(l.block((l.next + listSize - 1) % listSize).Bytes[atFlags:], 0)
	l.next = (l.next + 1) % listSize
	l.unkicked++
	if l.unkicked == kickEvery {
		return c.Kick()
	}
	return nil
}

func (c *chip) Kick() error {
	l := &c.list
	if l.unkicked == 0 {
		return nil
	}
	l.unkicked = 0
	if l.started {
		return c.command(unitResume, 0)
	}
	l.started = true
	return c.command(unitStart, l.memory.Address)
}

func (c *chip) Room() bool { return c.list.room() }

func (c *chip) Transmit(f *mac.Frame) error {
	const wholeFrameFirst = 0xe0 // in units of 8 bytes, so that a slow bus cannot cut a frame short
	at, data := c.list.block(c.list.next).Address+atData, c.list.add(transmit|flexible)
	// The one buffer descriptor follows the block.
	le.PutUint32(data, uint32(at+8))
	le.PutUint32(data[4:], wholeFrameFirst<<16|1<<24)
	le.PutUint32(data[8:], uint32(f.Address))
	le.PutUint32(data[12:], uint32(len(f.Bytes)))
	return c.commit()
}

func (c *chip) Reclaim() (frames int, err error) {
	for l := &c.list; l.clean != l.next; l.clean, l.waited = (l.clean+1)%listSize, 0 {
		status, command := mac.Load16(l.block(l.clean).Bytes), l.commands[l.clean]
		switch {
		case status&statusComplete == 0:
			return frames, c.setUp()
		case !l.intact(l.clean):
			return frames, mac.Invalid("command block %d has changed since it was queued", l.clean)
		case command == transmit: // The statistics count those that failed.
			frames++
		case status&statusOK == 0:
			return frames, mac.Invalid("the %s command failed, with the status %#04x", blockNames[command], status)
		default:
			// The receive unit must not start before it knows its address.
			l.settingUp--
			if l.settingUp == 0 && !c.area.started {
				if err := c.restart(); err != nil {
					return frames, err
				}
			}
		}
	}
	return frames, c.setUp()
}

// intact reports whether a block still says what it was to do, and where to go on. Else it
// may have changed the chip's address or modes, which cannot be read back.
func (l *list) intact(i int) bool {
	b := l.block(i).Bytes
	return uint16(b[atCommand])&^flexible == l.commands[i] && le.Uint32(b[atLink:]) == l.link(i) &&
		(l.commands[i] == transmit || bytes.HasPrefix(b[atData:], l.data[i]))
}

func (l *list) check() error {
	command := l.commands[l.clean]
	if l.clean == l.next || command == transmit || mac.Load16(l.block(l.clean).Bytes)&statusComplete != 0 {
		return nil
	}
	l.waited++
	if l.waited > commandTicks {
		return mac.Silent("command timeout: %s did not complete within %v", blockNames[command], commandTicks*mac.Tick)
	}
	return nil
}

func (c *chip) Configure(s *mac.Setup) error {
	groups := le.AppendUint16(nil, uint16(len(s.Multicast)*len(s.MAC)))
	for _, group := range s.Multicast {
		groups = append(groups, group[:]...)
	}
	c.list.wanted = [transmit][]byte{configure: c.configuration(s), setAddress: bytes.Clone(s.MAC[:]), setMulticast: groups}
	return c.setUp()
}

// repeatMulticast makes the last multicast set-up due again, every so many calls.
// That frees an 82557's receiver, which can lock up (Linux's e100_watchdog).
func (l *list) repeatMulticast() {
	l.sinceMulticast++
	if l.sinceMulticast < multicastTicks || l.settingUp > 0 || l.wanted[setMulticast] != nil {
		return
	}
	l.wanted[setMulticast], l.queued[setMulticast], l.sinceMulticast = l.queued[setMulticast], nil, 0
}

// setUp queues the commands that are due, as far as there is room.
func (c *chip) setUp() error {
	l := &c.list
	for _, command := range [...]uint16{configure, setAddress, setMulticast} {
		if l.wanted[command] == nil || !l.room() {
			continue
		}
		data := l.wanted[command]
		l.wanted[command] = nil
		if bytes.Equal(data, l.queued[command]) {
			continue
		}
		copy(l.add(command), data)
		l.queued[command], l.data[l.next] = data, data
		l.settingUp++
		if err := c.commit(); err != nil {
			return err
		}
	}
	return c.Kick()
}

// configuration returns the manual's recommended values, and these choices.
func (c *chip) configuration(s *mac.Setup) []byte {
	b := []byte{
		0:  22,   // its length
		1:  0x08, // FIFO limits
		6:  0x32, // standard blocks and statistics
		7:  0x03, // discard runts, and try once more after an underrun
		8:  0x01, // the PHY is on the MII
		10: 0x2e, // send the source address as given
		12: 0x60, // the standard gap between frames
		14: 0xf2,
		15: 0x48,
		17: 0x40,
		18: 0xf2, // keep the CRC out of memory
		19: 0x84, // duplex follows the PHY; no flow control
		20: 0x3f,
		21: 0x05,
	}
	if s.Promiscuous {
		b[15] |= 0x01
	}
	if !c.is82557() { // A full frame with a tag is a long one.
		b[18] |= 0x08
	}
	if s.AllMulticast {
		b[21] |= 0x08
	}
	return b
}
