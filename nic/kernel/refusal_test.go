package kernel

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/usbbus"
)

// noInterface is an index that fails every request. The kernel then cannot show that a virtio NIC is plain.
const noInterface = math.MaxInt32

func dialApart(t *testing.T) *nl.Conn {
	testns.Sh(t, "true") // The rungs ask the kernel about eth0.
	c, err := nl.Dial(t.Context())
	must(t, err)
	t.Cleanup(c.Close)
	return c
}

func TestRefusalIsThatOfTheRungs(t *testing.T) {
	c := dialApart(t)
	places := map[string]func(*site){
		"behind a port":   func(*site) {},
		"on the root bus": func(s *site) { s.Port = pcibus.Port{} },
		"on another bus":  func(s *site) { s.PCI, s.Port = false, pcibus.Port{} },
		"on USB": func(s *site) {
			s.PCI, s.Port, s.USB = false, pcibus.Port{}, usbbus.Device{Dir: s.Device, Port: s.Device}
		},
		"beside another": func(s *site) {
			other := string(s.Port.Function) + "/0000:01:00.1"
			must(t, os.Mkdir(other, 0o700))
			must(t, os.Symlink("../../pci", other+"/subsystem"))
		},
	}
	faults := []nic.BusFault{0, nic.BusNoInterrupt, nic.BusNoMaster, nic.BusNoDecode, nic.BusUnreachable, nic.BusStopped, nic.BusConfigLost | cutOff}
	refusals := map[string]bool{}
	for name, place := range places {
		for _, driver := range []drivers.Driver{{}, resetsUnder, whenDead(drivers.TimesOut), whenDead(drivers.Hangs)} {
			for _, sick := range faults {
				s := boundSite(t, driver, map[bool]byte{false: 0x06, true: 0xff}[sick == nic.BusUnreachable])
				must(t, os.Truncate(string(s.Port.Function)+"/config", bridgeControl)) // A bus reset then fails at once.
				place(&s)
				for _, o := range s.offers() {
					for i := range 4 {
						stuck, b := i&1 != 0, &binding{index: noInterface, virtio: []string{"", "virtio0"}[i>>1]}
						r := reset{device: &device{location: s.location}, offer: o, at: s, ctx: t.Context(), c: c, b: b, bus: sick, stuck: func() bool { return stuck }}
						said := r.refusal()
						if s.USB.Dir != "" && o.Rung == nic.RungBus && said == nil { // That would take a second.
							continue
						}
						got := r.run()
						if !errors.Is(got, nic.ErrUnsafe) {
							got = nil
						}
						refusals[fmt.Sprint(got)] = true
						if fmt.Sprint(said) != fmt.Sprint(got) {
							t.Fatalf("%s, %s, driver %+v, faults %b, stuck %v, %q: said %v, got %v", o.Rung, name, driver.Dead, sick, stuck, b.virtio, said, got)
						}
					}
				}
			}
		}
	}
	if len(refusals) < 9 {
		t.Errorf("only these were met: %v", refusals)
	}
}

// No file can refuse a write as lockdown does, so the lab's scenes compare these with the rungs.
func TestRefusalUnderLockdown(t *testing.T) {
	c := dialApart(t)
	for _, row := range []struct {
		driver drivers.Driver
		virtio string
		sick   nic.BusFault
		want   string
	}{
		{resetsUnder, "", 0, "link driver rebind function remove"},
		{resetsUnder, "", nic.BusNoMaster, "rebind remove"},
		{resetsUnder, "virtio0", nic.BusNoInterrupt, "rebind remove"},
		{resetsUnder, "virtio0", nic.BusNoDecode, ""},
		{whenDead(drivers.Hangs), "", nic.BusNoMaster, ""},
	} {
		s := boundSite(t, row.driver, 0x06)
		s.lockedDown = true
		got := brief(slices.DeleteFunc(s.offers(), func(o nic.Offer) bool {
			r := resetOn(t, s, o.Rung, row.sick, false)
			r.c, r.b = c, &binding{index: noInterface, virtio: row.virtio}
			return r.refusal() != nil
		}))
		if strings.ReplaceAll(got, "=", "") != row.want {
			t.Errorf("faults %b, %q: got %q, want %q", row.sick, row.virtio, got, row.want)
		}
	}
}

func TestWhyARungIsNotOffered(t *testing.T) {
	reloadsAlone := linkDown(drivers.WholePort)
	reloadsAlone.Reload.Is = drivers.WithoutVFs
	lock := func(s *site) { s.lockedDown = true }
	for _, c := range []struct {
		rung   nic.Rung
		driver drivers.Driver
		files  []string
		edit   func(*site)
		want   string
	}{
		{rung: nic.RungMend, edit: lock, want: "locked down"},
		{rung: nic.RungMend, edit: func(s *site) { s.PCI = false }, want: "not a PCI device"},
		{rung: nic.RungRecover, want: "health reporter"},
		{rung: nic.RungDriver, driver: reloadsAlone, want: "no reset or reload"},
		{rung: nic.RungDriver, driver: reloadsAlone, files: []string{ownFunction + "sriov_numvfs=2"}, want: "virtual functions"},
		{rung: nic.RungRebind, want: "cannot be unbound"},
		{rung: nic.RungRebind, edit: func(s *site) { s.location = location{} }, want: "virtual interface"},
		{rung: nic.RungFunction, files: []string{unbind}, want: "no reset for this function"},
		{rung: nic.RungBus, files: []string{unbind}, edit: lock, want: "locked down"},
		{rung: nic.RungBus, files: []string{unbind}, edit: func(s *site) { s.Port = pcibus.Port{} }, want: "no bridge"},
		{rung: nic.RungBus, files: []string{unbind}, edit: func(s *site) { s.PCI, s.USB.Dir = false, s.Device }, want: "USB port"},
		{rung: nic.RungRemove, files: []string{unbind, ownFunction + "physfn"}, want: "virtual function"},
	} {
		s := pciSite(t, c.driver, c.files...)
		if c.edit != nil {
			c.edit(&s)
		}
		if got := s.whyNot(c.rung); !strings.Contains(got, c.want) || strings.Contains(brief(s.offers()), string(c.rung)) {
			t.Errorf("%s: got %q beside the offers %q, want %q", c.rung, got, brief(s.offers()), c.want)
		}
	}
}
