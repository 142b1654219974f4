package sim

import (
	"testing"
	"testing/synctest"

	"github.com/nicwarden/nicwarden/internal/testrig/contract"
	"github.com/nicwarden/nicwarden/nic"
)

func TestContract(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { contract.Test(t, New("sim0"), func() {}) })
}

func TestResetForgets(t *testing.T) {
	n := New("sim0")
	n.Configure("mtu", "9000")
	if err := n.Reset(t.Context(), nic.Offer{Rung: nic.RungRebind}); err != nil {
		t.Fatal(err)
	}
	if err := n.Revive(t.Context()); err != nil {
		t.Fatal(err)
	}
	if snap, _ := n.Settings(t.Context(), nic.ScopeAll); snap.Settings["mtu"].Value != "1500" || snap.Settings[nic.KeyAdmin].Value != "down" {
		t.Errorf("got %v", snap.Settings)
	}
}
