package kernel

import (
	"flag"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/testrig/contract"
	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func TestMain(m *testing.M) {
	if os.Getenv(listenerEnv) != "" {
		listen()
		return
	}
	_ = flag.Set("rapid.seed", "1") // The command line may choose another.
	testns.Main(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// openNear opens the interface of that name, armed.
func openNear(t *testing.T) nic.Device {
	t.Helper()
	host, err := NewHost()
	must(t, err)
	t.Cleanup(host.Close)
	all, err := host.Interfaces(t.Context())
	must(t, err)
	dev, err := host.Open(t.Context(), all[slices.IndexFunc(all, func(i Interface) bool { return i.Name == "near" })].Identity, false)
	must(t, err)
	return dev
}

func TestContract(t *testing.T) {
	send := testns.Veth(t, "near")
	dev := openNear(t)
	contract.Test(t, dev, func() { must(t, send()) })
}

func TestASearchThatOutlastsCloseBindsNothing(t *testing.T) {
	testns.Veth(t, "near")
	dev := openNear(t)
	must(t, dev.Close())
	d, _ := dev.(*device)
	must(t, d.locate(t.Context()))
	if d.bound.Load() != nil {
		t.Error("it has a binding, whose socket nobody would close")
	}
}

// The reply is laid out as in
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
