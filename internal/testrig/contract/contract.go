// Package contract is the test that every back end must pass.
package contract

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// Test checks a device whose link is up. send makes the host send a frame on it.
func Test(t *testing.T, dev nic.Device, send func()) {
	ctx := t.Context()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	await := func(what string, holds func(nic.Sample) bool) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			s, err := dev.Sample(ctx)
			must(err)
			if holds(s) {
				return
			}
		}
		t.Fatalf("waited in vain for %s", what)
	}
	read := func(scope nic.Scope) nic.Snapshot {
		t.Helper()
		snap, err := dev.Settings(ctx, scope)
		must(err)
		return snap
	}

	info := dev.Info()
	if info.Name == "" || info.Address == "" || len(info.Rungs) == 0 {
		t.Fatalf("incomplete: %+v", info)
	}
	await("a link", func(s nic.Sample) bool { return s.Present && s.Up && s.Carrier })
	if a, err := dev.Query(ctx, true); err != nil || !a.Up || !a.Carrier || a.Detached {
		t.Fatalf("Query gave %+v, %v", a, err)
	}

	if evidence, err := dev.Evidence(ctx); err != nil || len(evidence) == 0 {
		t.Errorf("Evidence gave %v, %v", evidence, err)
	}

	values := map[string]string{"mtu": "1400", "promisc": "on", "multicast": "01:00:5e:00:00:07", "unicast": "02:00:00:00:00:07"}
	for key, value := range values {
		if parsed, err := read(nic.ScopeAll).Properties[key].Parse(value); parsed != value {
			t.Errorf("the property %s does not take %s: %v", key, value, err)
		}
	}
	ended, cancel := context.WithCancel(ctx)
	cancel()
	if err := dev.Apply(ended, nic.Settings{}.With(values)); !errors.Is(err, context.Canceled) || read(nic.ScopeAll).Settings["mtu"].Value == "1400" {
		t.Errorf("an abandoned Apply gave %v, or went ahead", err)
	}
	if err := dev.Apply(ctx, nic.Settings{}.With(values).With(map[string]string{"mtu": "1"})); err == nil || read(nic.ScopeAll).Settings["promisc"].Value != "on" {
		t.Errorf("Apply gave %v for a bad value, or stopped at it", err)
	}
	must(dev.Apply(ctx, nic.Settings{}.With(values)))
	want := read(nic.ScopeAll).Settings
	if missing := (nic.Settings{}).With(values).Missing(want); missing != nil {
		t.Fatalf("not applied: %v", missing)
	}
	host := read(nic.ScopeHost).Settings
	for key, s := range want {
		if _, ok := host[key]; ok == s.OnDevice {
			t.Errorf("%s: OnDevice is %v, and ScopeHost reads it: %v", key, s.OnDevice, ok)
		}
	}

	for _, offer := range info.Rungs {
		must(dev.Drop(ctx))
		must(dev.Reset(ctx, offer))
		must(dev.Revive(ctx))
		must(dev.Drop(ctx))
		must(dev.Apply(ctx, want))
		await("the link's return", func(s nic.Sample) bool { return s.Carrier })
		must(dev.Apply(ctx, want))
		if missing := want.Missing(read(nic.ScopeAll).Settings); missing != nil || dev.Info().Key() != info.Key() {
			t.Errorf("after %s: %v are missing from %s", offer.Rung, missing, dev.Info().Key())
		}
		before, err := dev.Sample(ctx)
		must(err)
		await("a dropped frame", func(s nic.Sample) bool { send(); return s.Discarded > before.Discarded })
		must(dev.Probe(ctx, nic.ProbeTransmit))
		await("the probe", func(s nic.Sample) bool { return s.ProbeBacklog == 0 })
		must(dev.Pass(ctx))
		before, err = dev.Sample(ctx)
		must(err)
		await("a sent frame", func(s nic.Sample) bool { send(); return s.TxPackets > before.TxPackets })
	}
	must(dev.Close())
}
