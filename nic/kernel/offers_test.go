package kernel

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/usbbus"
)

const (
	ownFunction   = "port/0000:01:00.0/"
	otherFunction = "port/0000:01:00.1/"
)

// sysfsTree makes files, laid out as in Documentation/ABI/testing/sysfs-bus-pci.
// NAME=TEXT gives one its text, NAME/ is a folder, and NAME->TARGET is a link from the root.
func sysfsTree(t *testing.T, files ...string) (root string) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	for _, file := range append(files, "pci/drivers") {
		name, target, link := strings.Cut(file, "->")
		name, text, _ := strings.Cut(name, "=")
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		switch {
		case link:
			must(t, os.Symlink(filepath.Join(root, target), path))
		case strings.HasSuffix(name, "/"):
			must(t, os.Mkdir(path, 0o700))
		default:
			must(t, os.WriteFile(path, []byte(text), 0o600))
		}
	}
	return root
}

// brief writes offers as RUNG, then +NAME for each device that it hits, -NAME for
// each that it takes from a guest,
// ~NAME for each that it interrupts, ! if it destroys anything, and = if a function reset keeps the interface.
func brief(offers []nic.Offer) string {
	var all []string
	for _, o := range offers {
		text := strings.TrimSuffix(string(o.Rung)+"+"+strings.ReplaceAll(names(o.Hits), ", ", "+"), "+")
		text = strings.Join(append([]string{text}, o.Assigned...), "-")
		text = strings.Join(append([]string{text}, o.Interrupts...), "~") + strings.Repeat("!", len(o.Destroys))
		if o.KeepsInterface && o.Rung == nic.RungFunction {
			text += "="
		}
		all = append(all, text)
	}
	return strings.Join(all, " ")
}

const (
	unbind, resets, sibling = "driver/unbind", ownFunction + "reset", otherFunction + "subsystem->pci"
	vf, rdma                = ownFunction + "virtfn0->vf", ownFunction + "infiniband/rdma0"
	// watchedIndex is that of the one other interface that is supervised.
	watchedIndex = 7
)

var watchedVF = []string{"vf/driver", "vf/net/vf0/flags=0x1003", "vf/net/vf0/ifindex=7"}

// pciSite is a NIC behind a port, in a tree that has those files too.
func pciSite(t *testing.T, driver drivers.Driver, files ...string) site {
	root := sysfsTree(t, append(files, ownFunction+"net/eth0/flags", ownFunction+"subsystem->pci")...)
	return site{name: "eth0", driver: driver, closesPort: func() bool { return false },
		occupancy: occupancy{macOf: func(string) string { return "" }, supervised: func(index uint32) bool { return index == watchedIndex },
			armed: func(index uint32) bool { return index == watchedIndex }},
		location: location{Device: filepath.Join(root, ownFunction), Driver: root + "/driver", PCI: true,
			Port: pcibus.Port{Function: pcibus.Function(root + "/port")}}}
}

func linkDown(reach drivers.Reach) drivers.Driver {
	return drivers.Driver{LinkDown: drivers.Fact[drivers.Reach]{Is: reach}, Reset: drivers.Fact[drivers.Reset]{Is: drivers.NoReset}}
}

func whenDead(way drivers.Dead) drivers.Driver {
	return drivers.Driver{Name: "stubborn", Dead: drivers.Fact[drivers.Dead]{Is: way}}
}

var resetsUnder = drivers.Driver{ResetsBound: drivers.Fact[bool]{Is: true}}

func TestOffers(t *testing.T) {
	const numVFs = ownFunction + "sriov_numvfs=2"
	noReset := linkDown(drivers.WholePort)
	reloadsAlone := noReset
	reloadsAlone.Reload.Is = drivers.WithoutVFs
	lower := []string{unbind, "vf/net/vf0/device->vf", ownFunction + "net/eth0/lower_vf0->vf/net/vf0"}
	for _, c := range []struct {
		name                            string
		driver                          drivers.Driver
		files                           []string
		virtual, otherBus, rootBus      bool
		reloads, lockedDown, closesPort bool
		want                            string
	}{
		{name: "virtual", virtual: true, want: "link"},
		{name: "a driver that cannot be unbound", want: "mend link driver"},
		{name: "not on PCI", otherBus: true, files: []string{unbind}, want: "link driver rebind"},
		{name: "alone behind a port", files: []string{unbind, resets}, want: "mend link driver rebind function bus remove"},
		{name: "a driver that bears a reset", driver: resetsUnder, files: []string{unbind, resets}, want: "mend link driver rebind function= bus remove"},
		{name: "the same, with virtual functions", driver: resetsUnder, files: []string{unbind, resets, numVFs}, want: "mend link driver rebind function bus remove"},
		{name: "no function reset", files: []string{unbind}, want: "mend link driver rebind bus remove"},
		{name: "the same, locked down", lockedDown: true, files: []string{unbind}, want: "link driver rebind remove"},
		{name: "the same, on a kernel that resets buses", lockedDown: true, files: []string{unbind, "port/reset_subordinate"}, want: "link driver rebind bus remove"},
		{name: "on the root bus", rootBus: true, files: []string{unbind}, want: "mend link driver rebind remove"},
		{name: "a virtual function", files: []string{unbind, resets, ownFunction + "physfn"}, want: "mend link driver rebind function"},
		{name: "beside another NIC", files: []string{unbind, resets, sibling, otherFunction + "net/eth1"},
			want: "mend link driver rebind function bus+eth1 remove+eth1 remove"},
		{name: "the same, under a driver that no fence helps", driver: whenDead(drivers.TimesOut), files: []string{unbind, sibling, otherFunction + "net/eth1"},
			want: "mend link driver rebind bus+eth1 remove"},
		{name: "beside a function that is no NIC", files: []string{unbind, sibling},
			want: "mend link driver rebind bus+0000:01:00.1 remove+0000:01:00.1 remove"},
		{name: "a function reset that is a bus reset", files: []string{unbind, resets, ownFunction + "reset_method=bus", sibling, otherFunction + "net/eth1"},
			want: "mend link driver rebind bus+eth1 remove+eth1 remove"},
		{name: "two ports of one function", files: []string{unbind, resets, ownFunction + "net/eth1"},
			want: "mend link driver+eth1 rebind+eth1 function+eth1 bus+eth1 remove+eth1"},

		{name: "a driver with no reset or reload", driver: noReset, want: "mend link"},
		{name: "a driver that reloads only without virtual functions", driver: reloadsAlone, reloads: true, want: "mend link driver"},
		{name: "the same, with some", driver: reloadsAlone, reloads: true, files: []string{numVFs}, want: "mend link"},

		{name: "with RDMA", files: []string{unbind, rdma}, want: "mend! link! driver! rebind! bus! remove!"},
		{name: "with RDMA that only a reload ends", driver: linkDown(drivers.InterfaceAlone), reloads: true, files: []string{rdma}, want: "mend link driver!"},
		{name: "a virtual function with no driver", files: []string{unbind, "vf/config", vf}, want: "mend link driver rebind bus remove"},
		{name: "a virtual function that is down", files: []string{unbind, "vf/driver", "vf/net/vf0/flags=0x1002", vf}, want: "mend link driver rebind bus remove"},
		{name: "a virtual function that is up", files: []string{unbind, "vf/driver", "vf/net/vf0/flags=0x1003", vf}, want: "mend~vf0 link~vf0 driver~vf0 rebind bus remove"},
		{name: "the same, supervised", files: append([]string{unbind, vf}, watchedVF...), want: "mend+vf0 link+vf0 driver+vf0 rebind+vf0 bus+vf0 remove+vf0"},
		{name: "the same, where link down spares it", driver: linkDown(drivers.InterfaceAlone), files: append([]string{vf}, watchedVF...), want: "mend link"},
		{name: "the same, with link-down-on-close off", driver: linkDown(drivers.ByFlag), files: append([]string{vf, rdma}, watchedVF...), want: "mend! link!"},
		{name: "the same, with it on", driver: linkDown(drivers.ByFlag), closesPort: true, files: append([]string{vf}, watchedVF...), want: "mend+vf0 link+vf0"},
		{name: "a virtual function in a container", files: []string{unbind, "vf/driver", "vf/net/", vf}, want: "mend~vf link~vf driver~vf rebind bus remove"},
		{name: "a virtual function in a guest", files: []string{unbind, resets, "vf/driver", vf}, want: "mend~vf link~vf driver~vf rebind-vf function-vf bus-vf remove-vf"},
		{name: "the same, under a driver that reloads", reloads: true, files: []string{"vf/driver", vf}, want: "mend~vf link~vf driver-vf"},
		{name: "on top of a virtual function", driver: linkDown(drivers.Lower), otherBus: true, files: append(lower, "vf/net/vf0/flags=0x1803"), want: "link~vf0 rebind"},
		{name: "the same, supervised", driver: linkDown(drivers.Lower), otherBus: true, files: append(lower, watchedVF...), want: "link+vf0 rebind+vf0"},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := pciSite(t, c.driver, c.files...)
			s.reloads, s.lockedDown, s.PCI, s.closesPort = c.reloads, c.lockedDown, !c.otherBus, func() bool { return c.closesPort }
			if c.rootBus {
				s.Port = pcibus.Port{}
			}
			if c.virtual {
				s.location = location{}
			}
			if got := brief(s.offers()); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestUSBOffers(t *testing.T) {
	const own, second = "1-1/1-1:1.0/", "1-1/1-1:1.1/"
	const disable, switched = "hub/port1/disable=0", "hub/port1/power/pm_qos_no_power_off"
	for _, c := range []struct {
		name   string
		driver drivers.Driver
		files  []string
		want   string
	}{
		{name: "a port that the kernel cannot turn off", files: []string{switched}, want: "function"},
		{name: "a hub that does not switch power", files: []string{disable}, want: "function"},
		{name: "one that does", files: []string{disable, switched}, want: "function bus"},
		{name: "a driver that bears a reset", driver: resetsUnder, files: []string{disable, switched}, want: "function= bus"},
		{name: "with a data interface", files: []string{disable, switched, second + "driver->driver"}, want: "function bus"},
		{name: "with an interface that nobody drives", files: []string{disable, switched, second}, want: "function bus"},
		{name: "with a modem", files: []string{disable, switched, "serial/", second + "driver->serial"}, want: "function+1-1:1.1 bus+1-1:1.1"},
		{name: "with another NIC", files: []string{disable, switched, second + "driver->driver", second + "net/eth1"}, want: "function+eth1 bus+eth1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			root := sysfsTree(t, append(c.files, unbind, own+"subsystem->usb", own+"driver->driver", own+"net/eth0", "1-1/port->hub/port1")...)
			dir := filepath.Join(root, own)
			s := site{name: "eth0", driver: c.driver, occupancy: occupancy{macOf: func(string) string { return "" }},
				location: location{Device: dir, Driver: root + "/driver", USB: usbbus.Of(dir)}}
			if got, want := brief(s.offers()), "link driver rebind "+c.want; got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}

func TestOffersTellOfADeadDevice(t *testing.T) {
	offers := pciSite(t, whenDead(drivers.TimesOut), unbind).offers()
	if note := offers[len(offers)-1].Note; !strings.Contains(note, "without a fence") || !strings.Contains(note, "RTNL") {
		t.Errorf("remove says %q", note)
	}
	for _, o := range pciSite(t, whenDead(drivers.Hangs), unbind, resets).offers() {
		if !strings.Contains(o.Note, "not for a dead device") {
			t.Errorf("%s says %q", o.Rung, o.Note)
		}
	}
}

// The set is laid out as in Documentation/networking/ethtool-netlink.rst.
func TestPrivateFlag(t *testing.T) {
	bit := func(name string, more ...netlink.Attribute) netlink.Attribute {
		return nl.Nest(unix.ETHTOOL_A_BITSET_BITS_BIT, append(more, nl.Text(unix.ETHTOOL_A_BITSET_BIT_NAME, name))...)
	}
	set := nl.Attrs{nl.Nest(unix.ETHTOOL_A_BITSET_BITS, bit("off"), bit("on", nl.Raw(unix.ETHTOOL_A_BITSET_BIT_VALUE, nil)))}
	list := append(nl.Attrs{nl.Raw(unix.ETHTOOL_A_BITSET_NOMASK, nil)}, nl.Nest(unix.ETHTOOL_A_BITSET_BITS, bit("listed")))
	if !slices.Contains(bitsOn(set), "on") || slices.Contains(bitsOn(set), "off") || slices.Contains(bitsOn(set), "absent") || !slices.Contains(bitsOn(list), "listed") {
		t.Error("a bit is on if it has a value, or is in a set that has no mask")
	}
}

func TestRecoverIsOfferedWhileAReporterFails(t *testing.T) {
	handle := nl.Attrs{nl.Text(unix.DEVLINK_ATTR_BUS_NAME, "pci"), nl.Text(unix.DEVLINK_ATTR_DEV_NAME, "0000:01:00.0")}
	d := &device{health: health{handle: handle}, location: location{Offers: pciSite(t, drivers.Driver{}).offers()}}
	for _, c := range []struct {
		reporter string
		state    byte
		want     string
	}{{"fw", 1, "mend link driver"}, {"tx", 1, "mend recover link driver"}, {"tx", 0, "mend link driver"}} {
		d.healthEvent(append(handle, nl.Nest(unix.DEVLINK_ATTR_HEALTH_REPORTER, nl.Text(unix.DEVLINK_ATTR_HEALTH_REPORTER_NAME, c.reporter),
			nl.Raw(unix.DEVLINK_ATTR_HEALTH_REPORTER_STATE, []byte{c.state}), nl.Raw(unix.DEVLINK_ATTR_HEALTH_REPORTER_AUTO_RECOVER, []byte{0}))))
		if got := brief(d.Info().Rungs); got != c.want {
			t.Errorf("with %s in state %d: got %q, want %q", c.reporter, c.state, got, c.want)
		}
	}
}

func TestAnObservedVFDoesNotBarLink(t *testing.T) {
	s := pciSite(t, linkDown(drivers.WholePort), append([]string{unbind, vf}, watchedVF...)...)
	s.armed = func(uint32) bool { return false }
	if got, want := brief(s.offers()), "mend~vf0 link~vf0 rebind+vf0 bus+vf0 remove+vf0"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
