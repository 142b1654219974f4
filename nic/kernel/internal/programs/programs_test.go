package programs

import (
	"maps"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/google/go-cmp/cmp"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/gate"
)

func TestMain(m *testing.M) { testns.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func program(t *testing.T, name string, kind ebpf.ProgramType) (*ebpf.Program, uint32) {
	t.Helper()
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: name, Type: kind, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 2), asm.Return()}})
	check(t, err)
	t.Cleanup(func() { _ = p.Close() })
	info, err := p.Info()
	check(t, err)
	id, _ := info.ID()
	return p, uint32(id)
}

func TestReplay(t *testing.T) {
	for key, flags := range map[string]link.XDPAttachFlags{"xdp/native": link.XDPDriverMode, "xdp/generic": link.XDPGenericMode} {
		t.Run(key, func(t *testing.T) {
			const add = "ip link add nic index 50 type veth peer name far"
			const index = 50
			testns.Sh(t, add)
			defer testns.Sh(t, "ip link del nic")
			c, err := nl.Dial(t.Context())
			check(t, err)
			defer c.Close()
			var h Holder
			defer h.Close()
			read := func() nic.Settings {
				l, err := c.Link(index)
				check(t, err)
				s, err := Read(l, &h)
				check(t, err)
				return s
			}
			addTCX := func(name string) uint32 {
				p, id := program(t, name, ebpf.SchedCLS)
				if err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: index, Program: p, Attach: ebpf.AttachTCXEgress}); err != nil {
					t.Skipf("no tcx: %v", err)
				}
				check(t, p.Close())
				return id
			}
			order := []uint32{addTCX("z"), addTCX("a"), addTCX("m")}
			xdp, _ := program(t, "filter", ebpf.XDP)
			owner, err := link.AttachXDP(link.XDPOptions{Program: xdp, Interface: index, Flags: flags})
			check(t, err)
			want := read()
			if len(want) != 4 || want[key].Value == "" {
				t.Fatal(want)
			}
			check(t, owner.Close())
			check(t, xdp.Close())

			testns.Sh(t, "ip link del nic;"+add)
			order = slices.Insert(order, 0, addTCX(gate.Name))
			// One first, so that the others have to go round it.
			check(t, Apply(c, index, want, slices.DeleteFunc(want.Missing(nil), func(k string) bool { return want[k].Order != 1 }), &h))
			check(t, Apply(c, index, want, want.Missing(read()), &h))
			h.Close()
			got, err := attached(index, ebpf.AttachTCXEgress)
			check(t, err)
			have := read()
			if diff := cmp.Diff(order, got); diff != "" || len(want.Missing(have)) > 0 || len(h.ids()) != len(want) {
				t.Errorf("have %v, holding %v\n%s", slices.Collect(maps.Keys(have)), h.ids(), diff)
			}
		})
	}
}

func TestPrune(t *testing.T) {
	testns.Sh(t, "true")
	var h Holder
	defer h.Close()
	_, needed := program(t, "needed", ebpf.XDP)
	_, stale := program(t, "stale", ebpf.XDP)
	_, fresh := program(t, "fresh", ebpf.XDP)
	_, s, _ := h.setting(needed)
	check(t, h.Keep(stale))
	for id, p := range h.held {
		p.kept = time.Now().Add(-2 * grace)
		h.held[id] = p
	}
	check(t, h.Keep(fresh))
	h.Prune(nil, nic.Settings{"upper/v/xdp/native": s, "junk": {Recipe: []byte(`{"programs":`)}})
	if got := slices.Sorted(slices.Values(h.ids())); !slices.Equal(got, []uint32{needed, fresh}) {
		t.Errorf("holding %v, want %d and %d", got, needed, fresh)
	}
	if _, err := h.OpenTagged(needed, "0000000000000000"); err == nil {
		t.Error("opened a program with another tag")
	}
}

func TestPinsOutliveTheHolder(t *testing.T) {
	testns.Sh(t, "true")
	const name = "0000:01:00.0/.."
	var first, second Holder
	defer second.Close()
	check(t, first.Pin(name))
	p, id := program(t, "pinned", ebpf.XDP)
	check(t, first.Keep(id))
	check(t, p.Close())
	if first.Pin(name) == nil {
		t.Error("pinned without bpffs")
	}
	check(t, syscall.Mount("bpf", "/sys/fs/bpf", "bpf", 0, ""))
	defer func() { _ = syscall.Unmount("/sys/fs/bpf", 0) }()
	check(t, first.Pin(name))
	check(t, first.Pin(name))
	first.Close()

	second.Unpin(name)
	if left, err := os.ReadDir(pinRoot); err != nil || len(left) > 0 || !slices.Equal(second.ids(), []uint32{id}) {
		t.Errorf("left %v (%v), holding %v", left, err, second.ids())
	}
}
