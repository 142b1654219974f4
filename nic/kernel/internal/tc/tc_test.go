package tc

import (
	"cmp"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	gocmp "github.com/google/go-cmp/cmp"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/programs"
)

func TestMain(m *testing.M) { testns.Main(m) }

// A rig is an interface "nic" that can be replaced, and one, "other", that stays.
type rig struct {
	*testing.T
	c      *nl.Conn
	holder programs.Holder
}

const addNIC = "ip link add nic up numtxqueues 4 type veth peer name far; ip link set far up\n"

func newRig(t *testing.T) *rig {
	testns.Sh(t, addNIC+"ip link add other up type veth peer name other-far")
	c, err := nl.Dial(t.Context())
	r := &rig{T: t, c: c}
	r.check(err)
	t.Cleanup(func() {
		testns.Sh(t, "ip link del nic; ip link del other")
		c.Close()
		r.holder.Close()
	})
	return r
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) NameOf(index uint32) (string, error) {
	l, err := r.c.Link(index)
	return strings.TrimPrefix(l.Name, "nic"), err
}

func (r *rig) IndexOf(name string) (uint32, error) {
	l, err := r.c.LinkNamed(cmp.Or(name, "nic"))
	return l.Index(), err
}

func (r *rig) index() uint32 {
	index, err := r.IndexOf("")
	r.check(err)
	return index
}

var lacking = regexp.MustCompile(`kind is unknown|classifier not found|Failed to load TC action`)

// tc runs a command for each line, and skips the test if the kernel lacks a kind.
func (r *rig) tc(lines string) {
	r.Helper()
	for line := range strings.Lines(strings.TrimSpace(lines)) {
		out, err := exec.Command("sh", "-c", "tc "+line).CombinedOutput()
		if err != nil && lacking.Match(out) {
			r.Skipf("%s: %s", line, out)
		} else if err != nil {
			r.Fatalf("%s: %s", line, out)
		}
	}
}

func (r *rig) replace() { testns.Sh(r, "ip link del nic\n"+addNIC) }

func (r *rig) read() nic.Settings {
	r.Helper()
	s, err := Read(r.c, r.index(), r, &r.holder)
	r.check(err)
	return s
}

func (r *rig) restore(want nic.Settings) {
	r.Helper()
	missing := want.Missing(r.read())
	slices.SortFunc(missing, func(a, b string) int { return want[a].Order - want[b].Order })
	r.check(Apply(r.c, r.index(), want, missing, r, &r.holder))
	have := r.read()
	for _, key := range append(want.Missing(have), have.Missing(want)...) {
		r.Errorf("%s is\n%s %s, want\n%s %s", key, have[key].Value, have[key].Data, want[key].Value, want[key].Data)
	}
}

// The old interface's actions are freed late, so their indexes may not be free yet.
var drifting = regexp.MustCompile(`\b(refcnt|direct_packets_stat|index|ref|bind|police) (0x)?[0-9a-f]+\b`)

func (r *rig) show() string {
	return drifting.ReplaceAllString(testns.Sh(r, `tc -d qdisc show dev nic | sort; tc -d class show dev nic | grep -Ev '^class (cake|sfq|fq_codel)' | sort
		for p in ingress egress "parent 1:" "parent 1:1" "parent 10:"; do echo filter show dev nic $p; done | tc -batch -
		tc chain show dev nic ingress | sort`), "$1")
}

// pinProgram loads a program that only the returned file keeps alive.
func (r *rig) pinProgram(kind ebpf.ProgramType) string {
	dir := r.TempDir()
	r.check(syscall.Mount("bpf", dir, "bpf", 0, ""))
	r.Cleanup(func() { _ = syscall.Unmount(dir, 0) })
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "pass", Type: kind, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}})
	r.check(err)
	r.check(p.Pin(dir + "/p"))
	r.check(p.Close())
	return dir + "/p"
}

func TestReplay(t *testing.T) {
	for name, setup := range setups {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			var pins []string
			for word, kind := range map[string]ebpf.ProgramType{"$CLS": ebpf.SchedCLS, "$ACT": ebpf.SchedACT} {
				if strings.Contains(setup, word) {
					pins = append(pins, r.pinProgram(kind))
					setup = strings.ReplaceAll(setup, word, pins[len(pins)-1])
				}
			}
			r.tc(setup)
			for _, pin := range pins {
				r.check(syscall.Unlink(pin))
			}
			want, shown := r.read(), r.show()
			r.replace()
			r.restore(want)
			if diff := gocmp.Diff(shown, r.show()); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestKeys(t *testing.T) {
	r := newRig(t)
	if s := r.read(); len(s) > 0 {
		t.Errorf("defaults read as %v", s)
	}
	r.tc("qdisc add dev nic clsact")
	if s := r.read(); len(s) > 0 {
		t.Errorf("an empty clsact reads as %v", s)
	}
	r.tc(`qdisc add dev nic root handle 1: htb
		class add dev nic parent 1: classid 1:10 htb rate 1mbit
		qdisc add dev nic parent 1:10 handle 10: pfifo
		filter add dev nic ingress pref 1 u32 match u32 0 0 action mirred egress mirror dev other`)
	got := map[string]string{}
	for key, s := range r.read() {
		got[key] = fmt.Sprint(s.Value, " ", Inbound(key))
	}
	if diff := gocmp.Diff(map[string]string{
		"qdisc": "htb 1: false", "tc/class 1:10": "htb false", "tc/qdisc 10: parent 1:10": "pfifo 10: false",
		"tc/qdisc clsact": "clsact ffff: true", "tc/filter ingress pref 1 u32": "u32 true",
		"tc/filter ingress pref 1 u32 handle ::800": "u32, mirred to other true",
	}, got); diff != "" {
		t.Error(diff)
	}
}

func TestTrafficChangesNothing(t *testing.T) {
	r := newRig(t)
	testns.Sh(t, "ip addr add 192.0.2.2/24 dev nic; ip neigh add 192.0.2.1 lladdr 02:00:00:00:00:01 dev nic")
	r.tc(`qdisc add dev nic root handle 1: htb
		filter add dev nic parent 1: u32 match u32 0 0 action mirred egress mirror dev other`)
	want := r.read()
	conn, err := net.Dial("udp4", "192.0.2.1:9")
	r.check(err)
	_, err = conn.Write([]byte("x"))
	r.check(cmp.Or(err, conn.Close()))
	if missing := want.Missing(r.read()); len(missing) > 0 {
		t.Errorf("%q changed", missing)
	}
}

func TestChangesAreUndone(t *testing.T) {
	r := newRig(t)
	r.tc(`qdisc add dev nic root handle 1: htb
		class add dev nic parent 1: classid 1:10 htb rate 1mbit
		filter add dev nic parent 1: pref 1 u32 match ip dport 22 0xffff flowid 1:10`)
	want := r.read()
	r.tc(`class change dev nic parent 1: classid 1:10 htb rate 2mbit
		filter del dev nic parent 1: pref 1
		filter add dev nic parent 1: pref 1 u32 match ip dport 23 0xffff flowid 1:10`)
	if missing := want.Missing(r.read()); len(missing) != 2 {
		t.Errorf("missing %q", missing)
	}
	r.restore(want)
}

func TestReleasedRecord(t *testing.T) {
	r := newRig(t)
	if nl.Native.Uint16([]byte{1, 0}) != 1 {
		t.Skip("the record is little-endian")
	}
	r.restore(nic.Settings{"qdisc": {Value: "pfifo 7:", Data: []byte(`{"kind":"pfifo","handle":458752,"options":"ZAAAAA=="}`)}})
}

func TestGateOfOldKernels(t *testing.T) {
	for _, qdisc := range []string{"ingress", "clsact"} {
		t.Run(qdisc, func(t *testing.T) {
			r := newRig(t)
			r.tc("qdisc add dev nic " + qdisc + "\nfilter add dev nic ingress u32 match u32 0 0 flowid :1")
			want := r.read()
			r.replace()
			r.tc("qdisc add dev nic clsact")
			p, err := ebpf.LoadPinnedProgram(r.pinProgram(ebpf.SchedCLS), nil)
			r.check(err)
			const create, name = 0x400, 7
			r.check(r.c.Do(syscall.RTM_NEWTFILTER, create, nl.TCMessage(r.index(), 1, nl.TCEgress, 1<<16|0x300, nl.Text(nl.TCAKind, "bpf"),
				nl.Nest(nl.TCAOptions, nl.U32(classifiers["bpf"].program.fd, uint32(p.FD())), nl.Text(name, "nicwarden")))))
			r.check(p.Close())
			if s := r.read(); len(s) > 0 {
				t.Errorf("the gate reads as %v", s)
			}
			r.restore(want)
		})
	}
}

func TestSharedPolicer(t *testing.T) {
	r := newRig(t)
	r.tc(`qdisc add dev nic ingress
		filter add dev nic ingress pref 1 u32 match ip dport 1 0xffff action police rate 1mbit burst 10k drop index 70
		filter add dev nic ingress pref 1 u32 match ip dport 2 0xffff action police index 70`)
	want := r.read()
	r.replace()
	r.restore(want)
	if shown := testns.Sh(t, "tc filter show dev nic ingress"); strings.Count(shown, "police 0x46") != 2 {
		t.Error(shown)
	}
}

func TestUnlistableFilters(t *testing.T) {
	r := newRig(t)
	r.tc("qdisc add dev nic root handle 1: htb\nfilter add dev nic parent 1: fw")
	if exec.Command("tc", "filter", "show", "dev", "nic").Run() == nil {
		t.Skip("this kernel lists them")
	}
	if s := r.read(); len(s) != 2 || !s["tc/filter 1: unlisted"].Unreplayable {
		t.Error(s)
	}
}

func TestRedirects(t *testing.T) {
	r := newRig(t)
	read := func() nic.Settings {
		s, err := ReadRedirects(r.c, []uint32{r.index()}, r)
		r.check(err)
		return s
	}
	if s := read(); len(s) > 0 {
		t.Fatal(s)
	}
	r.tc(`qdisc add dev other clsact
		filter add dev other ingress pref 1 u32 match u32 0 0 action mirred egress mirror dev other-far action mirred egress redirect dev nic cookie 0a0b
		filter add dev other egress pref 2 u32 match u32 0 0 action mirred ingress mirror dev other-far`)
	const show, key = "tc filter show dev other ingress", "redirect/other/filter ingress pref 1 u32 handle ::800"
	want, shown := read(), testns.Sh(t, show)
	r.replace()
	missing := want.Missing(read())
	if !slices.Equal(missing, []string{key}) {
		t.Fatalf("missing %q", missing)
	}
	r.check(ApplyRedirects(r.c, want, missing, r))
	if diff := gocmp.Diff(want, read()) + gocmp.Diff(shown, testns.Sh(t, show)); diff != "" {
		t.Error(diff)
	}
	r.tc("filter del dev other ingress pref 1")
	if ApplyRedirects(r.c, want, missing, r) == nil {
		t.Error("no error for a filter that is gone")
	}
}

func TestFailureIsNamedAndPassed(t *testing.T) {
	r := newRig(t)
	r.tc(`qdisc add dev nic ingress
		filter add dev nic ingress pref 1 u32 match u32 0 0 action mirred egress mirror dev other
		filter add dev nic ingress pref 2 u32 match u32 0 0 flowid :1`)
	want := r.read()
	r.replace()
	testns.Sh(t, "ip link set other down name away")
	missing := want.Missing(nil)
	slices.SortFunc(missing, func(a, b string) int { return want[a].Order - want[b].Order })
	const key = "tc/filter ingress pref 1 u32 handle ::800"
	err := Apply(r.c, r.index(), want, missing, r, &r.holder)
	if left := want.Missing(r.read()); err == nil || !strings.HasPrefix(err.Error(), key) || !slices.Equal(left, []string{key}) {
		t.Errorf("%v; missing %q", err, left)
	}
	testns.Sh(t, "ip link set away name other")
	r.restore(want)

	testns.Sh(t, "ip link del other; ip link add other type veth")
	if s := r.read()[key]; !s.Unreplayable {
		t.Errorf("a mirred to nowhere reads as %q", s.Value)
	}
	r.restore(want)
}
