package ethtool

import (
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/ethioctl"
)

// Components are what a driver is asked to reset, as the ETH_RESET flags.
type Components uint32

// The requests.
const (
	Dedicated Components = 0x0000ffff // what belongs to this interface alone
	All       Components = 0xffffffff
)

// Reset asks the driver to reset part of its device.
func Reset(name string, what Components) error {
	return ethioctl.Do(name, ethioctl.Request(8, unix.ETHTOOL_RESET, uint32(what)))
}
