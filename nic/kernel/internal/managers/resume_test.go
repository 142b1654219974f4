package managers

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

const (
	nmKey       = KeyPrefix + networkManager
	networkdKey = KeyPrefix + networkd
)

var (
	activated = mockState{device: nmActivated, uuid: "ours"}
	shownByNM = map[string]string{networkManager: "connection up?link"}
)

func TestLookAtNetworkManager(t *testing.T) {
	h := newHost(t)
	m := h.serve(activated)
	h.look()
	if _, connections, _ := m.seen(); connections != 0 {
		t.Error("it connected though no manager runs")
	}
	h.start(7, "NetworkManager")
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(h.look)
	}
	wg.Wait()
	h.shows(shownByNM)
	if owner, _ := h.AddressOwner(eth0, address("10.0.0.2")); owner != networkManager {
		t.Errorf("the owner is %q", owner)
	}
	if got := Advice(nmKey, h.Of(eth0)[nmKey], "a';b"); got != `nmcli connection up uuid ours ifname 'a'\'';b'` {
		t.Errorf("the advice is %s", got)
	}
	for _, s := range []mockState{{device: nmActivated, uuid: "made", external: true}, {device: 10}, {unknown: true}} {
		m.set(activated)
		h.look()
		m.set(s)
		h.look()
		h.shows(nil)
	}
}

func TestStuckManager(t *testing.T) {
	for _, mute := range []string{"AUTH", "Hello", "GetAll"} {
		t.Run(mute, func(t *testing.T) {
			t.Parallel()
			h := newHost(t)
			m := h.serve(activated)
			h.start(7, "NetworkManager")
			h.look()
			recorded := h.Of(eth0)[nmKey]
			m.set(mockState{mute: mute})
			h.bus.conn.close()

			_, before, _ := m.seen()
			start := time.Now()
			h.patience = 200 * time.Millisecond
			h.look()
			h.patience = time.Minute
			if _, after, _ := m.seen(); after > before+1 { // Each wait in vain ends a connection.
				t.Errorf("one look waited %d times", after-before)
			}
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			defer cancel()
			if h.Resume(ctx, eth0, nmKey, recorded) == nil || h.InCharge(ctx, eth0, nmKey, recorded) {
				t.Error("silence was taken for an answer")
			}
			if took := time.Since(start); took >= h.patience {
				t.Errorf("it took %v", took)
			}
			h.shows(shownByNM)
			if !h.Mute(eth0, nmKey) {
				t.Error("its last known state passes for an answer")
			}

			m.set(activated)
			h.look()
			if h.Mute(eth0, nmKey) || !h.InCharge(t.Context(), eth0, nmKey, recorded) {
				t.Error("it did not connect again")
			}
			h.stop(7)
			h.look()
			h.shows(nil)
		})
	}
}

func TestResume(t *testing.T) {
	const activate, reconfigure = "activate /ours on /device", "ReconfigureLink"
	ours := recipe{Profile: "ours"}
	for name, tt := range map[string]struct {
		key         string
		want        recipe
		state       mockState
		inCharge    bool
		first, then string // the requests after one call, and after a second of them
	}{
		"active":          {nmKey, ours, activated, true, "", ""},
		"activating":      {nmKey, ours, mockState{device: 70, uuid: "ours"}, false, "", ""},
		"never finished":  {nmKey, recipe{Profile: "ours", Pending: true}, mockState{device: 70, uuid: "ours"}, true, "", ""},
		"external":        {nmKey, ours, mockState{device: nmActivated, uuid: "made", external: true}, false, activate, activate},
		"another profile": {nmKey, ours, mockState{device: nmActivated, uuid: "other"}, false, activate, activate},
		"disconnected":    {nmKey, ours, mockState{device: nmDisconnected}, false, "", activate},
		"unavailable":     {nmKey, ours, mockState{device: 20}, false, "", activate},
		"unseen":          {nmKey, ours, mockState{unknown: true}, false, "", ""},
		"deleted VLAN":    {nmKey, recipe{Profile: "ours", Software: true}, mockState{unknown: true}, false, "", "activate /ours on /"},
		"configured":      {networkdKey, ours, mockState{setup: "configured"}, true, "", ""},
		"configuring":     {networkdKey, ours, mockState{setup: "configuring"}, false, "", ""},
		"pending":         {networkdKey, ours, mockState{setup: "pending"}, false, "", reconfigure},
		"failed":          {networkdKey, ours, mockState{setup: "failed"}, false, reconfigure, reconfigure},
		"stale file":      {networkdKey, ours, mockState{unknown: true}, false, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHost(t)
			m := h.serve(tt.state)
			h.write("run/systemd/netif/links/2", "ADMIN_STATE=configured\nNETWORK_FILE=ours\n")
			s := tt.want.setting("")
			if got := h.InCharge(t.Context(), eth0, tt.key, s); got != tt.inCharge {
				t.Errorf("InCharge is %t", got)
			}
			for _, want := range []string{tt.first, tt.then, tt.then} {
				_ = h.Resume(t.Context(), eth0, tt.key, s)
				if _, _, got := m.seen(); got != want {
					t.Fatalf("requests are %q, want %q", got, want)
				}
				for key, period := range h.pace.periods {
					period.since = period.since.Add(-time.Second)
					h.pace.periods[key] = period
				}
			}
		})
	}
}

func TestRefusalIsTriedAgain(t *testing.T) {
	h := newHost(t)
	h.serve(mockState{setup: "failed", refuses: true})
	for range 2 {
		if h.Resume(t.Context(), eth0, networkdKey, nic.Setting{}) == nil {
			t.Error("no refusal came back")
		}
	}
}

func TestNetworkdWithoutBus(t *testing.T) {
	h := newHost(t)
	h.write("run/systemd/netif/links/2", "ADMIN_STATE=configured\nNETWORK_FILE=/etc/systemd/network/a.network\n")
	h.start(8, "/lib/systemd/systemd-networkd")
	h.look()
	h.shows(map[string]string{networkd: "a.network"})
	recorded := h.Of(eth0)[networkdKey]
	if !h.InCharge(t.Context(), eth0, networkdKey, recorded) {
		t.Error("it is not in charge")
	}
	h.stop(8)
	if h.InCharge(t.Context(), eth0, networkdKey, recorded) {
		t.Error("its file was taken for it")
	}
	h.shows(nil)
}
