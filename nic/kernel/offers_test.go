package kernel

import (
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
// NAME=TEXT gives one its text, and NAME->TARGET is a link from the root.
func sysfsTree(t *testing.T, files ...string) (root string) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	for _, file := range append(files, "pci/drivers") {
		name, target, link := strings.Cut(file, "->")
		name, text, _ := strings.Cut(name, "=")
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		if link {
			must(t, os.Symlink(filepath.Join(root, target), path))
		} else {
			must(t, os.WriteFile(path, []byte(text), 0o600))
		}
	}
	return root
}

// brief writes offers as RUNG, then +NAME for each device that it hits, and ! if it destroys anything.
func brief(offers []nic.Offer) string {
	var all []string
	for _, o := range offers {
		all = append(all, strings.TrimSuffix(string(o.Rung)+"+"+strings.ReplaceAll(names(o.Hits), ", ", "+"), "+")+strings.Repeat("!", len(o.Destroys)))
	}
	return strings.Join(all, " ")
}

func TestOffers(t *testing.T) {
	const unbind, reset, sibling = "driver/unbind", ownFunction + "reset", otherFunction + "subsystem->pci"
	for _, c := range []struct {
		name                  string
		files                 []string
		virtual, usb, rootBus bool
		reloads               bool
		want                  string
	}{
		{name: "virtual", virtual: true, want: "link"},
		{name: "a driver that cannot be unbound", want: "link driver"},
		{name: "not on PCI", usb: true, files: []string{unbind}, want: "link driver rebind"},
		{name: "alone behind a port", files: []string{unbind, reset}, want: "link driver rebind function remove"},
		{name: "with RDMA", files: []string{unbind, reset, ownFunction + "infiniband/mlx5_0"}, want: "link driver rebind! function! remove!"},
		{name: "with RDMA and a reload", reloads: true, files: []string{unbind, reset, ownFunction + "infiniband/mlx5_0"}, want: "link driver! rebind! function! remove!"},
		{name: "no function reset", files: []string{unbind}, want: "link driver rebind bus remove"},
		{name: "on the root bus", rootBus: true, files: []string{unbind}, want: "link driver rebind remove"},
		{name: "a virtual function", files: []string{unbind, reset, ownFunction + "physfn"}, want: "link driver rebind function"},
		{name: "beside another NIC", files: []string{unbind, reset, sibling, otherFunction + "net/eth1"},
			want: "link driver rebind function remove+eth1 remove"},
		{name: "beside a function that is no NIC", files: []string{unbind, sibling},
			want: "link driver rebind bus+0000:01:00.1 remove+0000:01:00.1 remove"},
		{name: "a function reset that is a bus reset", files: []string{unbind, reset, ownFunction + "reset_method=bus", sibling, otherFunction + "net/eth1"},
			want: "link driver rebind bus+eth1 remove+eth1 remove"},
		{name: "two ports of one function", files: []string{unbind, reset, ownFunction + "net/eth1"},
			want: "link driver+eth1 rebind+eth1 function+eth1 remove+eth1"},
		{name: "a virtual function in a guest", files: []string{unbind, reset, "vf/driver", ownFunction + "virtfn0->vf"},
			want: "link driver rebind+vf function+vf remove+vf"},
		{name: "the same, under a driver that reloads", reloads: true, files: []string{unbind, reset, "vf/driver", ownFunction + "virtfn0->vf"},
			want: "link driver+vf rebind+vf function+vf remove+vf"},
	} {
		t.Run(c.name, func(t *testing.T) {
			root := sysfsTree(t, append(c.files, ownFunction+"net/eth0", ownFunction+"subsystem->pci")...)
			a := location{Device: filepath.Join(root, ownFunction), Driver: root + "/driver", PCI: !c.usb}
			if !c.rootBus {
				a.Port.Function = pcibus.Function(root + "/port")
			}
			if c.virtual {
				a = location{}
			}
			if got := brief(offers(nic.Identity{Name: "eth0"}, a, c.reloads, func(string) string { return "" })); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}
