package e100

// Registers and bits, from the 8255x Open Source Software Developer Manual.
const (
	regStatus  = 0x00
	regCauses  = 0x01 // writing a bit clears it
	regCommand = 0x02 // reads 0 once the command is accepted
	regMask    = 0x03
	regPointer = 0x04
	regPort    = 0x08
	regEEPROM  = 0x0e
	regMDI     = 0x10

	receiverState = 0x3c
	receiverReady = 0x10

	maskAll      = 0x01
	maskCommands = 0x80 | 0x20 // a block's interrupt, and the unit's coming to rest

	receiverStart = 0x01
	receiverAbort = 0x04
	receiverBase  = 0x06
	unitStart     = 0x10
	unitResume    = 0x20
	dumpAddress   = 0x40
	unitBase      = 0x60
	dumpAndClear  = 0x70

	portReset, portSelectiveReset = 0, 2

	eepromClock, eepromSelect, eepromIn, eepromOut = 1 << 0, 1 << 1, 1 << 2, 1 << 3
)

// Command blocks and receive descriptors both start with a status, a command and a link.
const (
	atCommand, atFlags, atLink, atData = 2, 3, 4, 8

	statusComplete = 1 << 15
	statusOK       = 1 << 13

	// These are in the command's upper byte, which is changed while the device runs.
	flagEnd, flagSuspend = 0x80, 0x40

	setAddress   = 1
	configure    = 2
	setMulticast = 3
	transmit     = 4
	loadCode     = 5
	flexible     = 1 << 3 // the data is elsewhere

	receiveHeader        = 16
	atCount              = 12
	countMask     uint16 = 0x3fff
)

var blockNames = map[uint16]string{setAddress: "address set-up", configure: "configure", setMulticast: "multicast set-up"}
