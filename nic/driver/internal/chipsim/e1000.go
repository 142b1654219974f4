package chipsim

import (
	"bytes"
	"encoding/binary"
)

// The registers, by the manual's mnemonics.
const (
	ctrl, status, eecd, eerd, mdic = 0x0, 0x8, 0x10, 0x14, 0x20
	icr, ims, imc, rctl, tctl      = 0xc0, 0xd0, 0xd8, 0x100, 0x400
	rdbal, rdlen, rdh, rdt         = 0x2800, 0x2808, 0x2810, 0x2818
	tdbal, tdlen, tdh, tdt         = 0x3800, 0x3808, 0x3810, 0x3818
	crcerrs, mpc, mta, ral         = 0x4000, 0x4010, 0x5200, 0x5400
)

var be = binary.BigEndian

type e1000 struct {
	*Card
	regs            [0x6000]uint32 // by offset
	context         [16]byte
	packet, segment []byte
}

// E1000 returns an 82574L, or else an 82540EM.
func E1000(express bool) *Card {
	c := newCard(map[bool]uint16{true: 0x10d3, false: 0x100e}[express], true)
	c.chip = &e1000{Card: c, packet: make([]byte, 0, 80<<10), segment: make([]byte, 0, 80<<10)}
	return c
}

func (e *e1000) read(offset uint32) uint32 {
	value := e.regs[offset]
	if offset == icr || offset >= crcerrs && offset < 0x4100 {
		e.regs[offset] = 0
	}
	if offset == eecd {
		value |= 1 << 9
	}
	return value
}

func (e *e1000) write(offset, value uint32) {
	switch offset {
	case ctrl:
		if value&(1<<26) != 0 {
			e.regs, e.packet, value = [len(e.regs)]uint32{}, e.packet[:0], 0
			e.Reset()
		}
	case status:
		return
	case eerd:
		if e.Device.Device == 0x10d3 {
			value = uint32(e.eeprom[value>>2&63])<<16 | 1<<1
		} else {
			value = uint32(e.eeprom[value>>8&63])<<16 | 1<<4
		}
	case mdic:
		value = e.mdio(value)
	case ims:
		value |= e.regs[ims]
	case imc:
		offset, value = ims, e.regs[ims]&^value
	}
	e.regs[offset] = value
	switch offset {
	case tdt:
		e.run()
	case ims:
		e.raise(0)
	}
}

func (e *e1000) raise(causes uint32) {
	e.regs[icr] |= causes
	if e.regs[icr]&e.regs[ims] != 0 || e.Storm && e.regs[ims] != 0 {
		e.Interrupt()
	}
}

// next returns the descriptor at a ring's head, if the device owns it.
func (e *e1000) next(ring uint32) []byte {
	n, head, tail := e.regs[ring+8]/16, e.regs[ring+0x10], e.regs[ring+0x18]
	if head == tail || head >= n || tail >= n {
		return nil
	}
	d := e.at(uint64(e.regs[ring])+16*uint64(head), 16)
	if d != nil {
		e.regs[ring+0x10] = (head + 1) % n
	}
	return d
}

func (e *e1000) run() {
	for e.works() && e.linked() && e.regs[tctl]&2 != 0 {
		d := e.next(tdbal)
		if d == nil {
			return
		}
		command := le.Uint32(d[8:])
		if command>>20&0xf == 0 {
			copy(e.context[:], d)
			continue
		}
		if data := e.at(le.Uint64(d), int(command&0xffff)); len(e.packet)+len(data) <= cap(e.packet) {
			e.packet = append(e.packet, data...)
		}
		if command&(1<<24) != 0 {
			e.send(command&(1<<26) != 0, d[13])
			e.packet = e.packet[:0]
		}
		if command&(1<<27) != 0 {
			d[12] |= 1
			e.raise(1 << 0)
		}
	}
}

func (e *e1000) send(segmenting bool, options byte) {
	c := e.context
	ip, ipSum, ipEnd, l4, l4Sum := int(c[0]), int(c[1]), int(le.Uint16(c[2:])), int(c[4]), int(c[5])
	headers, mss := int(c[13]), int(le.Uint16(c[14:]))
	if !segmenting {
		if options&2 != 0 && max(l4, l4Sum+2) <= len(e.packet) {
			be.PutUint16(e.packet[l4Sum:], ^Sum(e.packet[l4:], 0))
		}
		e.Sent(e.packet)
		return
	}
	if mss == 0 || max(ip+6, ipSum+2, ipEnd+1, l4+14, l4Sum+2) > headers || ip > ipEnd && options&1 != 0 || headers+int(le.Uint32(c[8:])&0xfffff) != len(e.packet) {
		return
	}
	for at := headers; at < len(e.packet); at += mss {
		s := append(append(e.segment[:0], e.packet[:headers]...), e.packet[at:min(at+mss, len(e.packet))]...)
		if c[11]&2 != 0 {
			be.PutUint16(s[ip+2:], uint16(len(s)-ip))
			be.PutUint16(s[ip+4:], be.Uint16(s[ip+4:])+uint16((at-headers)/mss))
		} else {
			be.PutUint16(s[ip+4:], uint16(len(s)-ip-40))
		}
		if options&1 != 0 {
			be.PutUint16(s[ipSum:], ^Sum(s[ip:ipEnd+1], 0))
		}
		be.PutUint32(s[l4+4:], be.Uint32(s[l4+4:])+uint32(at-headers))
		if at+mss < len(e.packet) {
			s[l4+13] &^= 0x09
		}
		be.PutUint16(s[l4Sum:], ^Sum(s[l4:], uint32(len(s)-l4)))
		e.Sent(s)
	}
}

func (e *e1000) wants(frame []byte) bool {
	switch hash := uint32(frame[5])<<4 | uint32(frame[4])>>4; {
	case bytes.HasPrefix(frame, []byte("\xff\xff\xff\xff\xff\xff")):
		return e.regs[rctl]&(1<<15) != 0
	case frame[0]&1 != 0:
		return e.regs[rctl]&(1<<4) != 0 || e.regs[mta+hash/32*4]>>(hash%32)&1 != 0
	}
	for slot := uint32(ral); slot < ral+16*8; slot += 8 {
		if e.regs[slot] == le.Uint32(frame) && e.regs[slot+4] == 1<<31|uint32(le.Uint16(frame[4:])) {
			return true
		}
	}
	return e.regs[rctl]&(1<<3) != 0
}

func (e *e1000) arrive(frame []byte) {
	if e.regs[rctl]&2 == 0 || !e.wants(frame) || len(frame) > 1518 && e.regs[rctl]&(1<<5) == 0 {
		return
	}
	if n := e.regs[rdlen] / 16; n == 0 || int((e.regs[rdt]+n-e.regs[rdh])%n)*2048 < len(frame) {
		e.regs[mpc]++
		return
	}
	for len(frame) > 0 {
		d := e.next(rdbal)
		if d == nil {
			return
		}
		n := min(len(frame), 2048)
		copy(e.at(le.Uint64(d), n), frame)
		le.PutUint64(d[8:], uint64(n)|1<<32)
		if n == len(frame) {
			d[12] |= 2
		}
		frame = frame[n:]
	}
	e.raise(1 << 7)
}

func (e *e1000) targets() (registers []uint32, descriptors []uint64) {
	for _, ring := range []uint32{rdbal, tdbal} {
		for _, near := range []uint32{511, 0, 0, 1, 2} {
			descriptors = append(descriptors, uint64(e.regs[ring]+(e.regs[ring+0x10]+near)%512*16))
		}
	}
	return []uint32{ctrl, status, mdic, icr, ims, rctl, tctl, rdbal, rdlen, rdh, rdt, tdbal, tdlen, tdh, tdt, crcerrs, mpc, 0xf00}, descriptors
}
