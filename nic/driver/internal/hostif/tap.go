// Package hostif is the host's side of a driven NIC: a TAP interface, and what
// the host asks of it.
package hostif

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/ethioctl"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// virtioHeader precedes each frame.
const virtioHeader = 10

// A TAP is a persistent interface, so it outlives the daemon too.
type TAP struct {
	fd    int
	index uint32
	fresh bool // this process made it
	ours  bool // some daemon did
}

// Open makes a TAP, or takes over one that nobody is using. It marks one that
// it makes by giving it to the group mark.
func Open(name string, mark int) (*TAP, error) {
	dir := sysfs.Net + "/" + name
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("/dev/net/tun: %w", err)
	}
	t := &TAP{fd: fd, fresh: !sysfs.Exists(dir)}
	request, err := unix.NewIfreq(name)
	if err == nil {
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_NO_CARRIER)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err == nil && t.fresh {
		err = errors.Join(unix.IoctlSetInt(fd, unix.TUNSETGROUP, mark), unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1))
	}
	if err == nil {
		err = errors.Join(t.SetCarrier(false), unix.IoctlSetPointerInt(fd, unix.TUNSETVNETHDRSZ, virtioHeader))
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("%s cannot be its interface (%w); choose a name that is free", name, err)
	}
	t.index, t.ours = uint32(sysfs.Number(dir+"/ifindex")), sysfs.Number(dir+"/group") == uint64(mark)
	return t, nil
}

// File returns the descriptor for a driver.
func (t *TAP) File() int { return t.fd }

// Adopt gives the interface the card's address, unless someone has chosen
// another, and offers the driver's offloads, turned off.
func (t *TAP) Adopt(ctx context.Context, name string, card datalink.Card) error {
	const randomAddress = 1
	dir := sysfs.Net + "/" + name
	if !t.fresh && sysfs.Number(dir+"/addr_assign_type") != randomAddress && t.ours {
		return nil // An earlier daemon did it, and the operator may have changed it since.
	}
	sysfs.AwaitUdev(ctx, t.index) // It would give a TAP an address of its own.
	var offloads int
	for _, c := range card.Capabilities {
		offloads |= map[string]int{datalink.CanChecksum: unix.TUN_F_CSUM, datalink.CanSegment: unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6}[c]
	}
	err := unix.IoctlSetInt(t.fd, unix.TUNSETOFFLOAD, offloads)
	if err == nil {
		err = disableTxOffloads(name)
	}
	if err == nil && (t.fresh || sysfs.Number(dir+"/addr_assign_type") == randomAddress) {
		err = t.setAddress(ctx, card.MAC)
	}
	return err
}

// SetCarrier waits for the RTNL lock.
func (t *TAP) SetCarrier(on bool) error {
	carrier := 0
	if on {
		carrier = 1
	}
	return unix.IoctlSetPointerInt(t.fd, unix.TUNSETCARRIER, carrier)
}

// Discard drops the next frame that the host has sent, if there is one.
func (t *TAP) Discard() bool {
	buf := make([]byte, virtioHeader) // The rest of the frame goes too.
	// A driver shares the descriptor's flags, and could have made it block.
	n, err := unix.Preadv2(t.fd, [][]byte{buf}, -1, unix.RWF_NOWAIT)
	if errors.Is(err, unix.EOPNOTSUPP) && unix.SetNonblock(t.fd, true) == nil {
		n, err = unix.Read(t.fd, buf)
	}
	return err == nil && n > 0
}

// Fresh reports whether this process made the interface.
func (t *TAP) Fresh() bool { return t.fresh }

// Close removes the interface if a daemon made it, unless keep is set.
func (t *TAP) Close(keep bool) error {
	if t.ours && !keep {
		_ = unix.IoctlSetInt(t.fd, unix.TUNSETPERSIST, 0) // It may have been deleted.
	}
	return unix.Close(t.fd)
}

// disableTxOffloads is "ethtool -K NAME tx off", which ends segmentation too. The
// kernel then sums each frame before the driver has it, so the receiver finds
// any damage done here. A chip would sum the damaged bytes.
func disableTxOffloads(name string) error {
	return ethioctl.Do(name, ethioctl.Request(8, unix.ETHTOOL_STXCSUM, 0))
}
