package kernel

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/ethtool"
)

// Registers of a bridge's config space.
const secondaryBus, bridgeControl, busReset = 0x19, 0x3e, 1 << 6

// boundSite has config space for the function and its port. The function's is filled with one byte.
func boundSite(t *testing.T, driver drivers.Driver, fill byte, files ...string) site {
	s := pciSite(t, driver, append(files, unbind, resets, ownFunction+"remove", ownFunction+"driver->driver")...)
	must(t, os.WriteFile(s.Device+"/config", bytes.Repeat([]byte{fill}, 64), 0o600))
	port := make([]byte, 64)
	port[secondaryBus], s.Port.Buses = 1, 1<<8
	must(t, os.WriteFile(string(s.Port.Function)+"/config", port, 0o600))
	return s
}

// resetOn readies the best offer of a rung, on a device that has those faults.
func resetOn(t *testing.T, s site, rung nic.Rung, sick nic.BusFault, stuck bool) *reset {
	offers := s.offers()
	i := slices.IndexFunc(offers, func(o nic.Offer) bool { return o.Rung == rung })
	if i < 0 {
		t.Fatalf("%s is not among %q", rung, brief(offers))
	}
	return &reset{device: &device{location: s.location}, offer: offers[i], at: s, ctx: t.Context(), b: &binding{},
		bus: sick, stuck: func() bool { return stuck }}
}

func wantUnsafe(t *testing.T, err error, why string) {
	t.Helper()
	if !errors.Is(err, nic.ErrUnsafe) || !strings.Contains(err.Error(), why) {
		t.Errorf("got %v, want a refusal with %q", err, why)
	}
}

func TestLinkDownSparesAVirtualFunctionThatItsOfferMissed(t *testing.T) {
	for _, rung := range []nic.Rung{nic.RungMend, nic.RungLink} {
		r := resetOn(t, boundSite(t, drivers.Driver{}, 0, vf, "vf/driver", "vf/net/vf0/flags=0", "vf/net/vf0/ifindex=7"), rung, 0, false)
		must(t, sysfs.Write(r.at.Device+"/virtfn0/net/vf0/flags", "0x1003"))
		wantUnsafe(t, r.run(), "would also reset vf0")
		if got := brief(r.location.Offers); !strings.HasPrefix(got, "mend+vf0 link+vf0") {
			t.Errorf("the offers are now %q", got)
		}
	}
}

func TestOnlyADriverThatHeedsTheFenceGetsOne(t *testing.T) {
	const command = 4
	for way, fenced := range map[drivers.Dead]bool{drivers.MayNeedFence: true, drivers.TimesOut: false} {
		r := resetOn(t, boundSite(t, whenDead(way), 0x06), nic.RungRemove, nic.BusStopped, false)
		must(t, r.run())
		config, err := os.ReadFile(r.at.Device + "/config")
		must(t, err)
		// A fence begins by stopping DMA. Decoding stays on in either case.
		if want := map[bool]byte{true: 0x02, false: 0x06}[fenced]; config[command] != want || sysfs.Text(r.at.Device+"/remove") != "1" {
			t.Errorf("way %d: the command register is %#x, want %#x and the function removed", way, config[command], want)
		}
	}
}

func TestNoRemovalUnderAStuckLockWithoutAFence(t *testing.T) {
	for _, fill := range []byte{0x06, 0xff} {
		for _, rung := range []nic.Rung{nic.RungBus, nic.RungRemove} {
			r := resetOn(t, boundSite(t, whenDead(drivers.TimesOut), fill), rung, nic.BusStopped, true)
			wantUnsafe(t, r.run(), "RTNL lock is stuck")
			if sysfs.Text(r.at.Device+"/remove") != "" {
				t.Errorf("%s removed the function", rung)
			}
		}
	}
}

func TestADriverThatHangsIsNeverStoppedOnADeadDevice(t *testing.T) {
	s := boundSite(t, whenDead(drivers.Hangs), 0xff)
	for _, o := range s.offers() {
		wantUnsafe(t, resetOn(t, s, o.Rung, nic.BusUnreachable, false).run(), "stubborn would wait")
	}
	must(t, resetOn(t, boundSite(t, whenDead(drivers.Hangs), 0x06), nic.RungRebind, 0, false).run())
}

func TestTheBusOfALostDeviceIsReset(t *testing.T) {
	r := resetOn(t, boundSite(t, drivers.Driver{}, 0xff), nic.RungBus, 0, false)
	r.b = nil
	must(t, os.RemoveAll(r.at.Device))
	// A file keeps no trace of a pulse, so this one starts with the bit set.
	file, port := string(r.at.Port.Function)+"/config", make([]byte, 64)
	port[secondaryBus], port[bridgeControl] = 1, busReset
	must(t, os.WriteFile(file, port, 0o600))
	must(t, r.run())
	if port, err := os.ReadFile(file); err != nil || port[bridgeControl] != 0 {
		t.Errorf("the port reads %x, %v", port, err)
	}
}

func TestResetRequest(t *testing.T) {
	all := drivers.Driver{Reset: drivers.Fact[drivers.Reset]{Is: drivers.ResetAll}}
	if resetRequest(all) != ethtool.All || resetRequest(drivers.Driver{}) != ethtool.Dedicated {
		t.Error("only a driver that takes nothing less is asked to reset everything")
	}
}

func TestReviveWaitsForABoundDriver(t *testing.T) {
	grace := drivers.Lookup("driver").Grace()
	for _, c := range []struct {
		name           string
		gone           bool
		deadline, want time.Duration
	}{
		{"for its grace", false, time.Hour, grace},
		{"within the deadline", false, grace / 2, grace/2 - time.Second},
		{"and not for a device that is gone", true, time.Hour, revivePatience},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				root := sysfsTree(t, unbind, "device/driver->driver")
				if c.gone {
					must(t, os.RemoveAll(root+"/device"))
				}
				d := &device{host: &Host{}, id: nic.Identity{Address: "device"}, location: location{Device: root + "/device", Driver: root + "/driver"}}
				ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
				defer cancel()
				began := time.Now()
				err := d.Revive(ctx)
				if waited := time.Since(began); err == nil || ctx.Err() != nil || waited < c.want || waited >= c.want+time.Second {
					t.Errorf("got %v after %v, want a failure after %v", err, waited, c.want)
				}
			})
		})
	}
}
