package supervisor

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

// rungs returns those by which eth0 was reset since the last call.
func (w *world) rungs() string { return strings.ReplaceAll(w.did("reset"), "reset:eth0:", "") }

func TestOnlyOfferedAndPermittedRungsAreUsed(t *testing.T) {
	for _, c := range []struct {
		name    string
		lacks   []nic.Rung
		highest nic.Rung
		fault   sim.Fault
		want    string // in two passes
	}{
		{"a rung that is missing is skipped", []nic.Rung{nic.RungRebind}, nic.RungRemove, sim.BusMasterLost, "function remove function remove"},
		{"a second pass goes back to rebind", nil, nic.RungRemove, sim.TransmitStall, "link rebind function remove rebind function remove"},
		{"the harshest allowed is better than nothing", nil, nic.RungFunction, sim.FallenOffBus, "function rebind function"},
		{"only the gentlest is allowed", nil, nic.RungLink, sim.BusMasterLost, "link link"},
		{"none is allowed", []nic.Rung{nic.RungLink}, nic.RungLink, sim.TransmitStall, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.policy.Highest = c.highest
				w.ports[0].info = func(i *nic.Info) {
					i.Rungs = slices.DeleteFunc(i.Rungs, func(o nic.Offer) bool { return slices.Contains(c.lacks, o.Rung) })
				}
			}, func(t *testing.T, w *world) {
				w.ports[0].Break(c.fault, "")
				for range 600 {
					time.Sleep(100 * time.Millisecond)
					if strings.Contains(w.status("eth0").Reason, "trying again in 10s") {
						break
					}
				}
				equal(t, "rungs", w.rungs(), c.want)
				equal(t, "stranded", w.status("eth0").Stranded, true)
			})
		})
	}
}

func TestARelapseStartsOneRungHigher(t *testing.T) {
	for after, want := range map[time.Duration]string{time.Second: "rebind", 3 * time.Second: "link"} {
		inWorld(t, nil, func(t *testing.T, w *world) {
			w.ports[0].Break(sim.TransmitStall, nic.RungLink)
			for w.status("eth0").Resets == 0 || w.status("eth0").Service != OK {
				time.Sleep(10 * time.Millisecond)
			}
			equal(t, "the first cure", w.rungs(), "link")
			time.Sleep(after)
			w.ports[0].Break(sim.TransmitStall, nic.RungLink)
			time.Sleep(time.Minute)
			equal(t, "the cure of a fault "+after.String()+" later", w.rungs(), want)
		})
	}
}
