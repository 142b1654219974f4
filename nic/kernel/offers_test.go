package kernel

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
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
// each that it takes from a guest, ! if it destroys anything, and = if a function reset keeps the interface.
func brief(offers []nic.Offer) string {
	var all []string
	for _, o := range offers {
		text := strings.TrimSuffix(string(o.Rung)+"+"+strings.ReplaceAll(names(o.Hits), ", ", "+"), "+")
		text = strings.Join(append([]string{text}, o.Assigned...), "-") + strings.Repeat("!", len(o.Destroys))
		if o.KeepsInterface && o.Rung == nic.RungFunction {
			text += "="
		}
		all = append(all, text)
	}
	return strings.Join(all, " ")
}

func TestOffers(t *testing.T) {
	const unbind, reset, sibling = "driver/unbind", ownFunction + "reset", otherFunction + "subsystem->pci"
	const vf = ownFunction + "virtfn0->vf"
	for _, c := range []struct {
		name, driver          string
		files                 []string
		virtual, usb, rootBus bool
		reloads, lockedDown   bool
		want                  string
	}{
		{name: "virtual", virtual: true, want: "link"},
		{name: "a driver that cannot be unbound", want: "mend link driver"},
		{name: "not on PCI", usb: true, files: []string{unbind}, want: "link driver rebind"},
		{name: "alone behind a port", files: []string{unbind, reset}, want: "mend link driver rebind function remove"},
		{name: "a driver that bears a reset", driver: "igb", files: []string{"igb/unbind", reset}, want: "mend link driver rebind function= remove"},
		{name: "the same, with virtual functions", driver: "igb", files: []string{"igb/unbind", reset, ownFunction + "sriov_numvfs=2"},
			want: "mend link driver rebind function remove"},
		{name: "with RDMA", files: []string{unbind, reset, ownFunction + "infiniband/mlx5_0"}, want: "mend link driver rebind! function! remove!"},
		{name: "with RDMA and a reload", reloads: true, files: []string{unbind, reset, ownFunction + "infiniband/mlx5_0"},
			want: "mend link driver! rebind! function! remove!"},
		{name: "no function reset", files: []string{unbind}, want: "mend link driver rebind bus remove"},
		{name: "the same, locked down", lockedDown: true, files: []string{unbind}, want: "link driver rebind remove"},
		{name: "the same, on a kernel that resets buses", lockedDown: true, files: []string{unbind, "port/reset_subordinate"}, want: "link driver rebind bus remove"},
		{name: "on the root bus", rootBus: true, files: []string{unbind}, want: "mend link driver rebind remove"},
		{name: "a virtual function", files: []string{unbind, reset, ownFunction + "physfn"}, want: "mend link driver rebind function"},
		{name: "beside another NIC", files: []string{unbind, reset, sibling, otherFunction + "net/eth1"},
			want: "mend link driver rebind function remove+eth1 remove"},
		{name: "beside a function that is no NIC", files: []string{unbind, sibling},
			want: "mend link driver rebind bus+0000:01:00.1 remove+0000:01:00.1 remove"},
		{name: "a function reset that is a bus reset", files: []string{unbind, reset, ownFunction + "reset_method=bus", sibling, otherFunction + "net/eth1"},
			want: "mend link driver rebind bus+eth1 remove+eth1 remove"},
		{name: "two ports of one function", files: []string{unbind, reset, ownFunction + "net/eth1"},
			want: "mend link driver+eth1 rebind+eth1 function+eth1 remove+eth1"},
		{name: "a virtual function with no driver", files: []string{unbind, "vf/config", vf}, want: "mend link driver rebind bus remove"},
		{name: "a virtual function that is down", files: []string{unbind, "vf/driver", "vf/net/no-such-vf", vf}, want: "mend link driver rebind bus remove"},
		{name: "a virtual function in a container", files: []string{unbind, "vf/driver", "vf/net/", vf}, want: "mend link driver rebind bus remove"},
		{name: "a virtual function in a guest", files: []string{unbind, reset, "vf/driver", vf}, want: "mend link driver rebind-vf function-vf remove-vf"},
		{name: "the same, under a driver that reloads", reloads: true, files: []string{unbind, reset, "vf/driver", vf},
			want: "mend link driver-vf rebind-vf function-vf remove-vf"},
	} {
		t.Run(c.name, func(t *testing.T) {
			root := sysfsTree(t, append(c.files, ownFunction+"net/eth0", ownFunction+"subsystem->pci")...)
			s := site{name: "eth0", reloads: c.reloads, lockedDown: c.lockedDown, occupancy: occupancy{macOf: func(string) string { return "" }},
				location: location{Device: filepath.Join(root, ownFunction), Driver: filepath.Join(root, cmp.Or(c.driver, "driver")), PCI: !c.usb}}
			if !c.rootBus {
				s.Port.Function = pcibus.Function(root + "/port")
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
