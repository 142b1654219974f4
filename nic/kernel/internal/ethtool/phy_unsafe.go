package ethtool

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// PHYLink reads the link bit of the PHY's status register (IEEE 802.3, 22.2.4.2).
// It reports false for ok if the driver gives no access to one.
func PHYLink(name string) (up, ok bool) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false, false
	}
	defer unix.Close(fd) //nolint:errcheck // Nothing was written.
	const statusRegister, linkBit = 1, 1 << 2
	var req struct {
		name                  [unix.IFNAMSIZ]byte
		phy, register, _, out uint16
		_                     [16]byte
	}
	copy(req.name[:unix.IFNAMSIZ-1], name)
	for _, op := range []uintptr{unix.SIOCGMIIPHY, unix.SIOCGMIIREG} {
		req.register = statusRegister
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), op, uintptr(unsafe.Pointer(&req))); errno != 0 {
			return false, false
		}
	}
	// A PHY that works shows some of its abilities, and never all.
	return req.out&linkBit != 0, req.out != 0 && req.out != 0xffff
}
