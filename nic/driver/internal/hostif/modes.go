package hostif

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

func (t *TAP) setAddress(ctx context.Context, mac datalink.MAC) error {
	c, err := nl.Dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	return c.SetLink(t.index, nl.Raw(unix.IFLA_ADDRESS, mac[:]))
}

// Modes reads what the host asks of the interface. It has to be polled: a TAP
// tells nobody of its filters, and joining a group raises no event.
func (t *TAP) Modes(ctx context.Context, name string) (datalink.Modes, error) {
	dir := sysfs.Net + "/" + name
	// Unlike netlink's, these flags show what a bridge or a capture has asked for.
	flags := sysfs.Number(dir + "/flags")
	m := datalink.Modes{Up: flags&unix.IFF_UP != 0, MTU: int(sysfs.Number(dir + "/mtu")),
		Promiscuous: flags&unix.IFF_PROMISC != 0, AllMulticast: flags&unix.IFF_ALLMULTI != 0}
	if m.MAC.UnmarshalText([]byte(sysfs.Text(dir+"/address"))) != nil || sysfs.Number(dir+"/ifindex") != uint64(t.index) {
		return m, nic.ErrAbsent
	}
	err := t.readMulticast(&m)
	if err == nil && m.Promiscuous {
		err = t.readUnicast(ctx, &m)
	}
	if len(m.Multicast) > datalink.MaxFilters {
		m.Multicast, m.AllMulticast = nil, true
	}
	if len(m.Unicast) > datalink.MaxFilters {
		m.Unicast, m.Promiscuous = nil, true
	}
	return m, err
}

func (t *TAP) readMulticast(m *datalink.Modes) error {
	table, err := os.ReadFile("/proc/thread-self/net/dev_mcast")
	own := strconv.FormatUint(uint64(t.index), 10) + " "
	for line := range strings.Lines(string(table)) {
		if !strings.HasPrefix(line, own) {
			continue
		}
		fields := strings.Fields(line)
		if mac, err := hex.DecodeString(fields[len(fields)-1]); err == nil && len(mac) == len(m.MAC) {
			m.Multicast = append(m.Multicast, datalink.MAC(mac))
		}
	}
	return err
}

// readUnicast sees through the promiscuous mode that the kernel asks of a TAP
// with a second address.
func (t *TAP) readUnicast(ctx context.Context, m *datalink.Modes) error {
	c, err := nl.Dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	link, err := c.Link(t.index)
	if err != nil || link.Attrs.Uint(unix.IFLA_PROMISCUITY) != 1 || link.Flags&unix.IFF_PROMISC != 0 || link.Master() != 0 || !m.Up {
		return err
	}
	entries, err := c.Dump(unix.RTM_GETNEIGH, nl.NeighbourMessage(unix.AF_BRIDGE, t.index, 0, 0), nil)
	for _, e := range entries {
		if mac := e.Attrs.Bytes(unix.NDA_LLADDR); len(mac) == len(m.MAC) && mac[0]&1 == 0 && e.Index() == t.index {
			m.Unicast, m.Promiscuous = append(m.Unicast, datalink.MAC(mac)), false
		}
	}
	return err
}

// Unused says what the host would lose with a PCI function's interface.
func Unused(device string) error {
	names := sysfs.List(device+"/net", "")
	if len(names) == 0 && sysfs.Exists(device+"/net") {
		return errors.New("its interface is in another network namespace")
	}
	for _, name := range names {
		if uppers := sysfs.List(sysfs.Net+"/"+name, "upper_"); uppers != nil {
			return fmt.Errorf("%s is carrying %s; move that off it first", name, strings.Join(uppers, ", "))
		}
		iface, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		all, err := iface.Addrs()
		var addresses []string
		for _, a := range all {
			// Any interface that is up gives itself one of those.
			if ip, ok := a.(*net.IPNet); ok && (ip.IP.To4() != nil || !ip.IP.IsLinkLocalUnicast()) {
				addresses = append(addresses, a.String())
			}
		}
		if addresses != nil || err != nil {
			return cmp.Or(err, fmt.Errorf("%s is carrying addresses (%s), which would be lost; remove them first", name, strings.Join(addresses, ", ")))
		}
	}
	return nil
}
