package kernel

import (
	"context"
	"errors"
	"math"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/diagnosis/medium"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/sff"
)

// Attributes of linux/ethtool_netlink.h that package unix lacks.
const (
	ethtoolHeader                                                      = 1
	fecStats, fecCorrected, fecUncorrectable                           = 5, 2, 3
	eepromOffset, eepromLength, eepromPage, eepromAddress, eepromBytes = 2, 3, 4, 6, 7
)

// ReadMedium asks the driver all that it knows of the cable, module and peer.
// That takes the RTNL lock, and costs firmware commands.
func (d *device) ReadMedium(ctx context.Context) (medium.Reading, error) {
	b, c, err := d.dial(ctx)
	if err != nil {
		return medium.Reading{}, err
	}
	defer c.Close()
	return readMedium(func(command uint8, flags uint32, attrs ...netlink.Attribute) (nl.Attrs, error) {
		// A sick device could hold the lock that its cure needs, and a sleeping one should stay so.
		if d.dropping.Load() || d.faults(b) != 0 || b.pci != nil && b.pci.Asleep() {
			return nil, errors.New("the device is not fit to be asked")
		}
		request := nl.Attrs{nl.Nest(ethtoolHeader, nl.U32(unix.ETHTOOL_A_HEADER_DEV_INDEX, b.index), nl.U32(unix.ETHTOOL_A_HEADER_FLAGS, flags))}
		return c.Generic("ethtool", command, 0, append(request, attrs...))
	})
}

// An ethtoolGetter makes a request about one interface.
type ethtoolGetter func(command uint8, flags uint32, attrs ...netlink.Attribute) (nl.Attrs, error)

// readMedium goes on past any request but the first, which every driver has.
func readMedium(get ethtoolGetter) (r medium.Reading, _ error) {
	state, err := get(unix.ETHTOOL_MSG_LINKSTATE_GET, unix.ETHTOOL_FLAG_STATS)
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) { // An older kernel has no statistics here.
		state, err = get(unix.ETHTOOL_MSG_LINKSTATE_GET, 0)
	}
	if err != nil {
		return r, err
	}
	r.Up = state.Uint(unix.ETHTOOL_A_LINKSTATE_LINK) != 0
	if state.Has(unix.ETHTOOL_A_LINKSTATE_EXT_STATE) && !r.Up {
		r.State = &medium.State{State: uint8(state.Uint(unix.ETHTOOL_A_LINKSTATE_EXT_STATE)), Substate: uint8(state.Uint(unix.ETHTOOL_A_LINKSTATE_EXT_SUBSTATE))}
	}
	if state.Has(unix.ETHTOOL_A_LINKSTATE_EXT_DOWN_CNT) {
		r.DownEvents = new(state.Uint(unix.ETHTOOL_A_LINKSTATE_EXT_DOWN_CNT))
	}

	modes, _ := get(unix.ETHTOOL_MSG_LINKMODES_GET, 0)
	if speed := modes.Uint(unix.ETHTOOL_A_LINKMODES_SPEED); speed != math.MaxUint32 {
		r.Speed = uint32(speed)
	}
	if modes.Uint(unix.ETHTOOL_A_LINKMODES_AUTONEG) != 0 {
		r.Ours = speedsIn(modes.Nested(unix.ETHTOOL_A_LINKMODES_OURS))
		if r.Up { // Else some drivers show the last peer's.
			r.Peers = speedsIn(modes.Nested(unix.ETHTOOL_A_LINKMODES_PEER))
		}
	}

	fec, _ := get(unix.ETHTOOL_MSG_FEC_GET, unix.ETHTOOL_FLAG_STATS)
	r.Corrected, r.Uncorrectable = fecTotal(fec, fecCorrected), fecTotal(fec, fecUncorrectable)

	r.Module = sff.Read(func(address, page uint8, offset, length int) ([]byte, error) {
		reply, err := get(unix.ETHTOOL_MSG_MODULE_EEPROM_GET, 0, nl.U32(eepromOffset, uint32(offset)), nl.U32(eepromLength, uint32(length)),
			nl.Raw(eepromPage, []byte{page}), nl.Raw(eepromAddress, []byte{address}))
		return reply.Bytes(eepromBytes), err
	})
	return r, nil
}

// speedsIn returns the link modes that are set, less those for ports, pause and FEC.
func speedsIn(set nl.Attrs) (modes []string) {
	for _, name := range bitsOn(set) {
		if strings.Contains(name, "/") {
			modes = append(modes, name)
		}
	}
	return modes
}

// fecTotal reads a counter, whose total comes before its lanes. It is empty if the driver has none.
func fecTotal(fec nl.Attrs, counter uint16) *uint64 {
	if b := fec.Nested(fecStats).Bytes(counter); len(b) >= 8 {
		return new(nl.Native.Uint64(b))
	}
	return nil
}
