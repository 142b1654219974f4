package settings

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/internal/base/failpoint"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/procs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/sockets"
)

// socketSection holds other programs' sockets that the kernel cuts loose with the interface.
var socketSection = &section{
	keys: []string{sockets.Prefix},
	read: func(t *target, out *found) (err error) {
		if t.sockets == nil {
			t.sockets, err = t.readSockets()
		}
		return out.take(t.sockets[t.Index()], err)
	},
	apply: func(t *target, c change) error {
		if t.LeaveSockets.Load() {
			return nil
		}
		restored, err := sockets.Restore(t.c.Context(), t.Index(), c.want, c.keys)
		failpoint.At("sockets-restored")
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, key := range restored {
			t.restored = append(t.restored, t.place.prefix()+key)
		}
		return err
	},
}

func (st *stack) readSockets() (map[uint32]nic.Settings, error) {
	var indexes []uint32
	pending, known := st.pendingNow().plan, map[uint32]nic.Settings{}
	for _, t := range st.links {
		indexes, known[t.Index()] = append(indexes, t.Index()), socketsIn(pending[t.place])
	}
	if st.LeaveSockets.Load() {
		return st.Host.Sockets.Name(st.c.Context(), indexes)
	}
	return st.Host.Sockets.Read(st.c.Context(), indexes, known)
}

func socketsIn(all nic.Settings) nic.Settings {
	some := nic.Settings{}
	for key, s := range all {
		if strings.HasPrefix(key, sockets.Prefix) {
			some[key] = s
		}
	}
	return some
}

// ReleaseSockets must come between the end of an interface and the return of its index.
func (k *Keeper) ReleaseSockets(ctx context.Context, want nic.Settings) {
	if k.LeaveSockets.Load() {
		return
	}
	for _, settings := range planOf(want) {
		if stale := socketsIn(settings); len(stale) > 0 {
			_ = sockets.Release(ctx, stale) // Restore can do without.
		}
	}
}

// Restored returns the sockets that were restored since the last call.
func (k *Keeper) Restored() []string {
	k.mu.Lock()
	defer k.mu.Unlock()
	keys := k.restored
	k.restored = nil
	slices.Sort(keys)
	return slices.Compact(keys)
}

const keyPPPoE = "pppoe"

// sessionSection names what only its own program can open again.
var sessionSection = &section{
	keys: []string{keyPPPoE, "queues"},
	read: func(t *target, out *found) error {
		if t.sessions == nil {
			table, _ := os.ReadFile("/proc/thread-self/net/pppoe") // There is none without the module.
			t.sessions = append(table, '\n')
		}
		if strings.Contains(string(t.sessions), " "+t.Name+"\n") {
			out.unreplayable(keyPPPoE, "a PPPoE session")
		}
		if kind, _ := t.Kind(); kind == "macvtap" || kind == "ipvtap" {
			if t.taps == nil {
				t.taps = procs.Holders("/dev/tap")
			}
			if pid, held := t.taps[fmt.Sprint("/dev/tap", t.Index())]; held {
				out.unreplayable("queues", fmt.Sprintf("the queues that %q has open", pid.Name()))
			}
		}
		return nil
	},
}
