// Package sff reads the diagnostics of a plug-in module from its memory, as laid
// out by SFF-8472 (SFP), SFF-8636 (QSFP) and CMIS (QSFP-DD, OSFP).
//
// It makes at most mostReads requests, for mostBytes in all, since some drivers
// take a millisecond for each byte. It reads at most eight lanes, and of a name
// only printable ASCII. Any content is accepted, and no checksum is verified.
package sff

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/internal/diagnosis/medium"
)

// The limits of Read.
const (
	mostReads = 5
	mostBytes = 192
)

// The I2C addresses. Only an SFP has the second.
const (
	base        = 0x50
	diagnostics = 0x51
)

// A Memory returns length bytes from offset. No request crosses offset 128.
type Memory func(address, page uint8, offset, length int) ([]byte, error)

// A view is one page as it is addressed, with zeros for what was not read.
type view [256]byte

// load reads the bytes from first to last, and reports whether it got them all.
func (v *view) load(m Memory, address, page uint8, first, last int) bool {
	b, err := m(address, page, first, last-first+1)
	if err != nil || len(b) != last-first+1 {
		return false
	}
	copy(v[first:], b)
	// A bus on which nothing answers reads as all ones.
	return slices.ContainsFunc(b, func(c byte) bool { return c != 0xff })
}

func (v *view) word(at int) float64   { return float64(binary.BigEndian.Uint16(v[at:])) }
func (v *view) signed(at int) float64 { return float64(int16(binary.BigEndian.Uint16(v[at:]))) }

// flag returns f if any bit of mask is set.
func (v *view) flag(at int, mask byte, f medium.Flags) medium.Flags {
	if v[at]&mask == 0 {
		return 0
	}
	return f
}

func (v *view) name(vendor, part int) string {
	const length = 16
	text := slices.Concat(v[vendor:][:length], []byte{' '}, v[part:][:length])
	return strings.Join(strings.FieldsFunc(string(text), func(r rune) bool { return r <= ' ' || r > '~' }), " ")
}

// Units of the measurements.
const (
	perDegree    = 256
	perMilliwatt = 10000
)

// Read returns what it can, and nil if there is no module of a known kind.
func Read(m Memory) *medium.Module {
	var v view
	if !v.load(m, base, 0, 0, 2) {
		return nil
	}
	switch v[0] { // The identifiers of SFF-8024.
	case 0x02, 0x03, 0x0b:
		return readSFP(m, &v)
	case 0x0c, 0x0d, 0x11:
		return readQSFP(m, &v)
	case 0x18, 0x19, 0x1b, 0x1e, 0x1f, 0x20:
		return readCMIS(m, &v)
	}
	return nil
}

func readSFP(m Memory, id *view) *medium.Module {
	const (
		vendor, part, monitoring, options            = 20, 40, 92, 93
		monitored, external, addressChange           = 0x40, 0x10, 0x04 // in monitoring
		hasFlags, hasDisable, hasFault, hasLoss      = 0x80, 0x40, 0x20, 0x10
		rxPolynomial, txLine, temperatureLine        = 56, 80, 84
		temperature, tx, rx, status, alarms, warning = 96, 102, 104, 110, 112, 116
	)
	if !id.load(m, base, 0, vendor, part+15) {
		return nil
	}
	module := &medium.Module{Name: id.name(vendor, part)}
	if !id.load(m, base, 0, monitoring, options) || id[monitoring]&(monitored|addressChange) != monitored {
		return module
	}
	var v view
	first := temperature
	if id[monitoring]&external != 0 {
		first = rxPolynomial
	}
	if !v.load(m, diagnostics, 0, first, warning+1) || v[status]&1 != 0 { // Its data is not ready.
		return module
	}
	degrees, lane := v.signed(temperature), medium.Lane{Rx: v.word(rx), Tx: v.word(tx)}
	if first == rxPolynomial { // The host is to calibrate.
		line := func(at int, x float64) float64 { return v.word(at)/256*x + v.signed(at+2) }
		degrees, lane.Tx, lane.Rx = line(temperatureLine, degrees), line(txLine, lane.Tx), 0
		for at := rxPolynomial; at < rxPolynomial+20; at += 4 {
			lane.Rx = lane.Rx*v.word(rx) + float64(math.Float32frombits(binary.BigEndian.Uint32(v[at:])))
		}
	}
	lane.Rx, lane.Tx = milliwatts(lane.Rx), milliwatts(lane.Tx)
	lane.Flags = v.flag(status, 0xc0, id.flag(options, hasDisable, medium.TxOff)) | v.flag(status, 0x04, id.flag(options, hasFault, medium.TxFault)) |
		v.flag(status, 0x02, id.flag(options, hasLoss, medium.RxLoss))
	if id[options]&hasFlags != 0 {
		for _, at := range []int{alarms, warning} {
			module.Flags |= v.flag(at, 0x80, medium.Hot) | v.flag(at, 0x40, medium.Cold) | v.flag(at, 0x30, medium.Voltage)
			lane.Flags |= v.flag(at, 0x0c, medium.TxBias) | v.flag(at, 0x03, medium.TxPower) | v.flag(at+1, 0x80, medium.RxHigh) | v.flag(at+1, 0x40, medium.RxLow)
		}
	}
	module.Celsius, module.Lanes = new(degrees/perDegree), []medium.Lane{lane}
	return module
}

// milliwatts keeps a calibrated value within what the field can hold.
func milliwatts(raw float64) float64 {
	if math.IsNaN(raw) {
		return 0
	}
	return min(max(raw, 0), math.MaxUint16) / perMilliwatt
}

func readQSFP(m Memory, v *view) *medium.Module {
	const (
		status, loss, fault, heat, voltage, rxFlags, biasFlags, txFlags = 2, 3, 4, 6, 7, 9, 11, 13
		temperature, rx, tx, disable, technology, vendor, part          = 22, 34, 50, 86, 147, 148, 168
		firstCopper                                                     = 0xa0 // of technology
	)
	if !v.load(m, base, 0, technology, part+15) {
		return nil
	}
	module := &medium.Module{Name: v.name(vendor, part)}
	if v[technology] >= firstCopper || v[status]&1 != 0 || !v.load(m, base, 0, loss, tx+7) {
		return module
	}
	if !v.load(m, base, 0, disable, disable) {
		v[disable] = 0
	}
	module.Celsius = new(v.signed(temperature) / perDegree)
	module.Flags = v.flag(heat, 0xa0, medium.Hot) | v.flag(heat, 0x50, medium.Cold) | v.flag(voltage, 0xf0, medium.Voltage)
	for i := range 4 {
		// Each lane has half a byte: high alarm, low alarm, high warning, low warning.
		bit, half := byte(1)<<i, byte(0xf0)>>(i%2*4)
		module.Lanes = append(module.Lanes, medium.Lane{Rx: milliwatts(v.word(rx + 2*i)), Tx: milliwatts(v.word(tx + 2*i)),
			Flags: v.flag(loss, bit, medium.RxLoss) | v.flag(fault, bit, medium.TxFault) | v.flag(disable, bit, medium.TxOff) |
				v.flag(rxFlags+i/2, half&0xaa, medium.RxHigh) | v.flag(rxFlags+i/2, half&0x55, medium.RxLow) |
				v.flag(biasFlags+i/2, half, medium.TxBias) | v.flag(txFlags+i/2, half, medium.TxPower)})
	}
	return module
}

func readCMIS(m Memory, v *view) *medium.Module {
	const (
		model, state, flags, temperature, vendor, part, absentLanes, technology = 2, 3, 9, 14, 129, 148, 210, 212
		flat, failed, firstCopper, lastCopper                                   = 0x80, 5, 0x0a, 0x0f
		lanePage, fault, txFlags, biasFlags, loss, rxFlags, tx, rx              = 0x11, 135, 139, 143, 147, 149, 154, 186
	)
	if !v.load(m, base, 0, vendor, technology) {
		return nil
	}
	module := &medium.Module{Name: v.name(vendor, part)}
	if v[model]&flat != 0 || !v.load(m, base, 0, state, temperature+1) {
		return module
	}
	module.Celsius = new(v.signed(temperature) / perDegree)
	module.Flags = v.flag(flags, 0x05, medium.Hot) | v.flag(flags, 0x0a, medium.Cold) | v.flag(flags, 0xf0, medium.Voltage)
	if v[state]>>1&7 == failed {
		module.Flags |= medium.Fault
	}
	var p view
	if v[technology] >= firstCopper && v[technology] <= lastCopper || !p.load(m, base, lanePage, fault, rx+15) {
		return module
	}
	for i := range 8 {
		bit := byte(1) << i
		if v[absentLanes]&bit != 0 {
			continue
		}
		lane := medium.Lane{Rx: milliwatts(p.word(rx + 2*i)), Tx: milliwatts(p.word(tx + 2*i)), Flags: p.flag(fault, bit, medium.TxFault) | p.flag(loss, bit, medium.RxLoss)}
		// Each kind has four bytes: high alarm, low alarm, high warning, low warning.
		for j, rxFlag := range []medium.Flags{medium.RxHigh, medium.RxLow, medium.RxHigh, medium.RxLow} {
			lane.Flags |= p.flag(txFlags+j, bit, medium.TxPower) | p.flag(biasFlags+j, bit, medium.TxBias) | p.flag(rxFlags+j, bit, rxFlag)
		}
		module.Lanes = append(module.Lanes, lane)
	}
	return module
}
