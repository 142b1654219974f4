package e100

import (
	"time"

	"github.com/nicwarden/nicwarden/nic/driver/internal/mac"
)

// The EEPROM is a Microwire part, whose pins the driver works bit by bit.

func (c *chip) pins(levels uint8) uint8 {
	c.Write8(regEEPROM, levels)
	c.Read8(regEEPROM) // That sends the write on its way.
	c.Delay(time.Microsecond)
	return levels
}

// shift clocks out the low n bits, and returns those that came back.
func (c *chip) shift(bits, n int) (answer uint16) {
	for i := n - 1; i >= 0; i-- {
		c.pins(c.pins(eepromSelect|uint8(bits>>i&1)*eepromIn) | eepromClock)
		answer = answer<<1 | uint16(c.Read8(regEEPROM)&eepromOut/eepromOut)
	}
	return answer
}

func (c *chip) beginRead() {
	const startAndRead = 0b110
	c.pins(0)
	c.shift(startAndRead, 3)
}

// eepromWidth counts the bits of an address. The part answers the last with a zero.
func (c *chip) eepromWidth() (int, error) {
	defer c.pins(0)
	c.beginRead()
	width := 1
	for width <= 8 && c.shift(0, 1) != 0 {
		width++
	}
	c.shift(0, 16)
	if width != 6 && width != 8 {
		return 0, mac.Silent("the EEPROM does not answer as one of 64 or 256 words")
	}
	return width, nil
}

func (c *chip) readEEPROM(word, width int) uint16 {
	defer c.pins(0)
	c.beginRead()
	c.shift(word, width)
	return c.shift(0, 16)
}
