// Package ethtool makes the ethtool requests that have no netlink form on the
// kernels that nicwarden supports. Each takes the RTNL lock.
package ethtool

import (
	"errors"
	"math"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/ethioctl"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// Attached asks nothing of the device. It fails with ENODEV while the driver
// has detached it.
func Attached(name string) error {
	return ethioctl.Do(name, ethioctl.Request(8, unix.ETHTOOL_GFEATURES))
}

// Ping asks for the link settings, for which most drivers read a register or
// send their firmware a command. It returns the speed in Mb/s, or 0.
func Ping(name string) (uint32, error) {
	const speedLow, speedHigh = 12, 28 // in struct ethtool_cmd
	buf := ethioctl.Request(44, unix.ETHTOOL_GSET)
	err := ethioctl.Do(name, buf)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return 0, Attached(name)
	}
	speed := uint32(nl.Native.Uint16(buf[speedHigh:]))<<16 | uint32(nl.Native.Uint16(buf[speedLow:]))
	if speed == math.MaxUint32 || speed == math.MaxUint16 { // Both stand for unknown.
		speed = 0
	}
	return speed, err
}

// Versions are those of a driver and of its device's firmware.
type Versions struct{ Driver, Firmware string }

// ReadVersions asks the driver for them.
func ReadVersions(name string) (Versions, error) {
	const size, driver, firmware, length = 196, 36, 68, 32 // of struct ethtool_drvinfo
	buf := ethioctl.Request(size, unix.ETHTOOL_GDRVINFO)
	err := ethioctl.Do(name, buf)
	return Versions{nl.CString(buf[driver:][:length]), nl.CString(buf[firmware:][:length])}, err
}

// Registers returns at most the first size bytes of the driver's register dump, and its version.
func Registers(name string, size int) (version uint32, dump []byte, err error) {
	const header = 12 // of struct ethtool_regs
	buf := ethioctl.Request(header+size, unix.ETHTOOL_GREGS, 0, uint32(size))
	if err := ethioctl.Do(name, buf); err != nil {
		return 0, nil, err
	}
	return nl.Word(buf, 1), buf[header:][:min(size, int(nl.Word(buf, 2)))], nil
}
