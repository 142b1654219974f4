package kernel

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/testrig/contract"
	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func TestMain(m *testing.M) { testns.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestContract(t *testing.T) {
	send := testns.Veth(t, "near")
	host, err := NewHost()
	must(t, err)
	defer host.Close()
	all, err := host.Interfaces(t.Context())
	must(t, err)
	dev, err := host.Open(t.Context(), all[slices.IndexFunc(all, func(i Interface) bool { return i.Name == "near" })].Identity, false)
	must(t, err)
	contract.Test(t, dev, func() { must(t, send()) })
}

// No emulated NIC has devlink. The reply is laid out as in
// Documentation/netlink/specs/devlink.yaml.
func TestDevlinkReload(t *testing.T) {
	reply := func(actions ...byte) nl.Attrs {
		var infos nl.Attrs
		for _, action := range actions {
			infos = append(infos, nl.Nest(unix.DEVLINK_ATTR_RELOAD_ACTION_INFO, nl.Raw(unix.DEVLINK_ATTR_RELOAD_ACTION, []byte{action})))
		}
		return nl.Attrs{nl.Nest(unix.DEVLINK_ATTR_DEV_STATS, nl.Nest(unix.DEVLINK_ATTR_RELOAD_STATS, infos...))}
	}
	const reinit, activate = unix.DEVLINK_RELOAD_ACTION_DRIVER_REINIT, unix.DEVLINK_RELOAD_ACTION_FW_ACTIVATE
	if !offersReinit(reply(activate, reinit)) || offersReinit(reply(activate)) || offersReinit(reply()) || offersReinit(nil) {
		t.Error("only a driver that lists driver_reinit offers it")
	}
}

// No emulated NIC has SR-IOV. The tree is laid out as in
// Documentation/ABI/testing/sysfs-bus-pci.
func TestAVirtualFunctionInUseIsHit(t *testing.T) {
	root := t.TempDir()
	for _, dir := range []string{"pf/net/self", "pf/net/second", "unbound", "in-a-guest/driver", "down-here/driver", "down-here/net/no-such-vf"} {
		must(t, os.MkdirAll(filepath.Join(root, dir), 0o700))
	}
	for i, vf := range []string{"unbound", "in-a-guest", "down-here"} {
		must(t, os.Symlink("../"+vf, filepath.Join(root, "pf", "virtfn"+string(rune('0'+i)))))
	}
	got := occupancy{macOf: func(string) string { return "" }}.device(root+"/pf", "self")
	if diff := cmp.Diff([]nic.Identity{{Address: "pf", Name: "second"}, {Address: "in-a-guest"}}, got); diff != "" {
		t.Error(diff)
	}
}
