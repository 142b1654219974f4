package chipsim

import "bytes"

// The system control block.
const scbStatus, scbAck, scbCommand, scbMask, scbPointer, scbPort, scbEEPROM, scbMDI = 0, 1, 2, 3, 4, 8, 0xe, 0x10

type e100 struct {
	*Card
	e100State
}

// e100State is what a reset clears.
type e100State struct {
	ack, mask, pointer, mdi uint32
	ru                      uint32 // its state
	rfd, block, dump        uint64
	active, dumping         bool
	suspended               uint64 // the block that it stopped after
	missed, stored          uint32

	config  [22]byte
	address [6]byte
	groups  []byte

	pins, clocks, shifted uint32 // of the EEPROM
}

// E100 returns an 82559ER.
func E100() *Card {
	c := newCard(0x1209, false)
	c.chip = &e100{Card: c}
	return c
}

func (e *e100) read(offset uint32) uint32 {
	switch offset {
	case scbStatus:
		return e.ru<<2 | e.ack<<8 | e.mask<<24
	case scbAck:
		return e.ack
	case scbMDI:
		return e.mdi
	case scbEEPROM:
		const command = 3 + 6
		out := uint32(1)
		if e.clocks >= command {
			out = uint32(e.eeprom[e.shifted&63]) >> (16 - min(16, e.clocks-command)) & 1
		}
		return e.pins | out<<3
	}
	return 0
}

func (e *e100) write(offset, value uint32) {
	switch offset {
	case scbAck:
		e.ack &^= value
	case scbMask:
		e.mask = value & 0xff
		e.raise(0)
	case scbPointer:
		e.pointer = value
	case scbPort:
		e.e100State, e.Microcode = e100State{}, nil
		e.Reset()
	case scbMDI:
		e.mdi = e.mdio(value)
	case scbEEPROM:
		if value&2 == 0 {
			e.clocks, e.shifted = 0, 0
		} else if value&^e.pins&1 != 0 {
			e.clocks++
			if e.clocks <= 9 {
				e.shifted = e.shifted<<1 | value>>2&1
			}
		}
		e.pins = value & 7
	case scbCommand:
		e.command(value)
	}
}

func (e *e100) command(code uint32) {
	switch code & 0xff {
	case 0x01:
		e.require(e.Microcode != nil || e.Device.Revision != 15 && e.Device.Revision != 16, "an 82551 receives without microcode")
		e.ru, e.rfd = 4, uint64(e.pointer)
	case 0x04:
		e.ru = 0
	case 0x10:
		e.active, e.block = true, uint64(e.pointer)
	case 0x20:
		if last := e.at(e.suspended, 4); last != nil && last[3]&0x40 == 0 {
			e.active = true
		}
	case 0x40:
		e.dump = uint64(e.pointer)
	case 0x70:
		e.dumping = true
	}
	e.run()
}

func (e *e100) raise(causes uint32) {
	e.ack |= causes
	if e.mask&1 == 0 && (e.ack&^e.mask != 0 || e.Storm) {
		e.Interrupt()
	}
}

func (e *e100) run() {
	if d := e.at(e.dump, 68); e.works() && e.dumping && d != nil {
		clear(d)
		le.PutUint32(d[36:], e.stored)
		le.PutUint32(d[48:], e.missed)
		le.PutUint32(d[64:], 0xa007)
		e.dumping, e.missed, e.stored = false, 0, 0
	}
	for range 1024 { // The list may be a circle.
		b := e.at(e.block, 512)
		if !e.works() || !e.active || b == nil || b[2]&7 == 4 && !e.linked() {
			return
		}
		switch b[2] & 7 {
		case 1:
			copy(e.address[:], b[8:])
		case 2:
			copy(e.config[:], b[8:])
		case 3:
			e.MulticastSetUps++
			e.groups = append(e.groups[:0], b[10:10+min(le.Uint16(b[8:]), 498)]...)
		case 4:
			if tbd := e.at(uint64(le.Uint32(b[8:])), 8); tbd != nil && b[2]&8 != 0 && b[15] == 1 {
				e.Sent(e.at(uint64(le.Uint32(tbd)), int(le.Uint16(tbd[4:]))))
			}
		case 5:
			e.Microcode = bytes.Clone(e.at(e.block+8, 536))
		}
		le.PutUint16(b, 0xa000)
		e.suspended, e.block = e.block, uint64(le.Uint32(b[4:]))
		if b[3]&0xc0 != 0 {
			e.active = false
			e.raise(0x20)
		}
	}
}

func (e *e100) arrive(frame []byte) {
	wanted := e.config[15]&1 != 0 || [6]byte(frame) == e.address || string(frame[:6]) == "\xff\xff\xff\xff\xff\xff" ||
		frame[0]&1 != 0 && (e.config[21]&8 != 0 || bytes.Contains(e.groups, frame[:6]))
	d := e.at(e.rfd, 16)
	if !wanted {
		return
	}
	if e.ru != 4 {
		e.missed++
		return
	}
	e.stored++
	if d == nil { // Its writes are posted, so it does not learn that they were refused.
		return
	}
	n, status := min(len(frame), int(le.Uint16(d[14:]))), uint16(0xa000)
	e.store(e.rfd+16, frame[:n])
	if n < len(frame) {
		status = 0x8200
	}
	le.PutUint16(d[12:], 0xc000|uint16(n))
	le.PutUint16(d, status)
	e.rfd = uint64(le.Uint32(d[4:]))
	if d[3]&0xc0 != 0 {
		e.ru = 2
		e.raise(0x10)
	}
	e.raise(0x40)
}

func (e *e100) sending() []byte {
	if tbd := e.at(e.block+16, 8); tbd != nil {
		return e.at(uint64(le.Uint32(tbd)), int(le.Uint16(tbd[4:])))
	}
	return nil
}

func (e *e100) targets() (registers []uint32, descriptors []uint64) {
	descriptors = []uint64{e.rfd, e.rfd, e.stowedAt - 16, e.block, e.block + 16, e.suspended, e.dump + 52}
	if d := e.at(e.rfd, 16); d != nil {
		descriptors = append(descriptors, uint64(le.Uint32(d[4:])))
	}
	return []uint32{scbStatus, scbAck, scbCommand, scbMask, scbPointer, scbMDI}, descriptors
}

// MisleadReceiver points an 8255x's receive unit at an address, as a damaged link does.
func (c *Card) MisleadReceiver(address uint64) { c.chip.(*e100).rfd = address }
