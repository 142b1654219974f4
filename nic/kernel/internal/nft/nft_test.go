package nft

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func TestMain(m *testing.M) { testns.Main(m) }

const plug = "ip link add nic0 type veth peer name far0"

// load makes nic0 and nic1, and a ruleset.
func load(t *testing.T, ruleset string) {
	t.Helper()
	if _, err := exec.LookPath("nft"); err != nil {
		t.Skip("needs nft")
	}
	testns.Sh(t, plug+"; ip link add nic1 type veth peer name far1")
	t.Cleanup(func() { testns.Sh(t, "nft flush ruleset; ip link del nic0 || :; ip link del nic1") })
	file := filepath.Join(t.TempDir(), "ruleset")
	if err := os.WriteFile(file, []byte(ruleset+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command("nft", "-f", file).CombinedOutput()
	if err != nil && strings.Contains(string(out), "Could not process rule: No such file") {
		t.Skipf("the kernel lacks a part of nf_tables:\n%.500s", out)
	} else if err != nil {
		t.Fatalf("%v\n%.2000s", err, out)
	}
}

// listing is the ruleset, but for the order of a chain's devices.
func listing(t *testing.T) string {
	t.Helper()
	return strings.ReplaceAll(testns.Sh(t, "nft -s list ruleset"), "nic1, nic0", "nic0, nic1")
}

func read(t *testing.T, device string) nic.Settings {
	t.Helper()
	all, err := Read(t.Context(), []string{device, "far1"})
	if err != nil || len(all["far1"]) > 0 {
		t.Fatalf("Read = %v, %v", all, err)
	}
	return all[device]
}

func apply(t *testing.T, device string, want nic.Settings) {
	t.Helper()
	if err := Apply(t.Context(), device, want, want.Missing(read(t, device))); err != nil {
		t.Fatal(err)
	}
	if missing := want.Missing(read(t, device)); len(missing) > 0 {
		t.Fatalf("still missing: %q", missing)
	}
}

// ingress returns a table whose last chain, c, holds the rules.
func ingress(others, rules string) string {
	return fmt.Sprintf("table netdev t {\n%s\nchain c { type filter hook ingress device nic0 priority -500; policy drop; comment \"edge\"\n%s\n}\n}", others, rules)
}

func many(n int, format, separator string) string {
	var items []string
	for i := range n {
		items = append(items, fmt.Sprintf(format, i/256, i%256))
	}
	return strings.Join(items, separator)
}

const keyC = "nft/chain netdev t c"

var scenes = []struct{ name, key, ruleset string }{
	{"empty", keyC, ingress("", "")},
	{"rules", keyC, ingress("", `ip saddr 192.0.2.0/25 counter accept comment "ours"
		tcp flags & (syn|fin) == syn|fin drop; iif nic1 drop; vlan id 5 meta mark set 7
		tcp dport 100-200 ip dscp set cs1; tcp option maxseg size 1-500 drop; ip6 nexthdr udp notrack`)},
	{"limit", keyC, ingress("", "limit rate over 10/second burst 7 packets drop")},
	{"quota", keyC, ingress("", "quota over 100 bytes used 100 bytes drop")},
	{"forwarding", keyC, ingress("", "udp dport 9 fwd to nic1")},
	{"tcp options", keyC, ingress("", "tcp flags syn tcp option maxseg size set 1400; reset tcp option sack-perm")},
	{"sets", keyC, ingress("", `tcp dport { 22, 80, 443 } accept; ip saddr != { 10.0.0.1, 10.0.0.9 } drop
		ip saddr . tcp dport { 10.0.0.1 . 22, 10.0.0.2 . 23 } accept; ip daddr { 10.0.0.1 counter, 10.0.0.2 counter }`)},
	{"intervals", keyC, ingress("", `ip saddr { 0.0.0.0/8, 10.0.0.0/8, 192.0.2.7, 224.0.0.0/3 } drop
		ip6 saddr { 2001:db8::/32, fe80::/10 } accept
		ip saddr . tcp dport { 10.0.0.0/8 . 20-30, 192.0.2.0/24 . 80 } accept`)},
	{"maps", keyC, ingress("chain web { drop; }", `tcp dport vmap { 1-9 : drop, 10-19 : accept, 20-80 : jump web }
		udp dport vmap { 53 : accept, * : drop }; meta mark set ip saddr map { 10.0.0.1 : 1, 10.0.0.2 : 2 }`)},
	{"named", keyC, ingress("counter a {}\ncounter b {}\nset bad { type ipv4_addr; flags dynamic; size 99; }\nchain web { drop; }",
		`ip saddr @bad drop; tcp dport 23 add @bad { ip saddr }; counter name a; goto web
		counter name tcp dport map { 1 : "a", 2 : "b" }`)},
	{"meter", keyC, ingress("", "tcp dport 22 meter ssh size 99 { ip saddr limit rate 3/minute } accept")},
	{"bound chains", keyC, ingress("", "ip protocol tcp jump {\ntcp dport { 1, 2 } accept\n}\nudp sport 3 goto {\nip saddr { 10.0.0.1, 10.0.0.3 } drop\n}")},
	{"long rule", keyC, ingress("", many(55, "ip saddr != 10.0.%d.%d", " ")+" drop; accept")},
	{"large", keyC, ingress("", "ip saddr { "+many(5000, "10.%d.%d.0/25", ", ")+" } drop\n"+many(1500, "ip daddr 10.0.%d.%d accept", "\n"))},
	{"egress", "nft/egress chain netdev t c", "table netdev t { chain c { type filter hook egress device nic0 priority 0; udp dport { 1, 2 } drop; }; }"},
	{"inet", "nft/chain inet t c", "table inet t { chain in { type filter hook input priority 0; }; chain c { type filter hook ingress device nic0 priority 5; tcp dport { 1, 2 } drop; }; }"},
	{"flowtable", "nft/flowtable inet t c", "table inet t { flowtable c { hook ingress priority 3; devices = { nic0 }; counter; }; }"},
	{"ip flowtable", "nft/flowtable ip t c", "table ip t { flowtable c { hook ingress priority 3; devices = { nic0 }; }; }"},
}

func TestReplay(t *testing.T) {
	for _, scene := range scenes {
		t.Run(scene.name, func(t *testing.T) {
			load(t, scene.ruleset)
			before, want := listing(t), read(t, "nic0")
			if keys := slices.Collect(maps.Keys(want)); !slices.Equal(keys, []string{scene.key}) {
				t.Fatalf("keys = %q, want %q", keys, scene.key)
			}
			for _, damage := range []string{
				"ip link del nic0; " + plug,
				"nft delete " + strings.TrimPrefix(strings.TrimPrefix(scene.key, Prefix), "egress "),
			} {
				testns.Sh(t, damage)
				apply(t, "nic0", want)
				if diff := cmp.Diff(before, listing(t)); diff != "" {
					t.Fatalf("after %s:\n%s", damage, diff)
				}
			}
		})
	}
}

// Only old kernels come to replace by way of Apply.
func TestReplace(t *testing.T) {
	for _, scene := range scenes {
		if scene.key != keyC {
			continue
		}
		t.Run(scene.name, func(t *testing.T) {
			load(t, scene.ruleset)
			want := strings.Replace(listing(t), `device "nic0"`, "devices = { nic0, nic1 }", 1)
			c, err := dial(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			defer c.close()
			id, _ := identify(read(t, "nic0")[keyC].Data)
			stale := true
			err = c.retry(func(generation uint32) error {
				attrs, _ := c.get(chain.get, id.family, id.attrs...)
				if stale {
					stale = false
					testns.Sh(t, "nft add table ip other; nft delete table ip other")
				}
				return c.replace(generation, object{chain, id.family, attrs}, "nic1")
			})
			if diff := cmp.Diff(want, listing(t)); err != nil || diff != "" {
				t.Fatalf("%v\n%s", err, diff)
			}
		})
	}
}

// eachShared runs a test on a chain, and on a flowtable, that has both nic0 and nic1.
func eachShared(t *testing.T, test func(t *testing.T, ruleset string)) {
	t.Helper()
	const c = "chain c { type filter hook ingress devices = { nic0, nic1 } priority 0; policy drop; tcp dport { 1, 2 } accept; }"
	for name, ruleset := range map[string]string{
		"chain":     "table netdev t { " + c + "; }",
		"flowtable": "table netdev t { chain c { }; }; table inet t { flowtable f { hook ingress priority 0; devices = { nic0, nic1 }; }; }",
	} {
		t.Run(name, func(t *testing.T) {
			load(t, ruleset)
			test(t, ruleset)
		})
	}
}

func TestASurvivorKeepsItsPresentRules(t *testing.T) {
	eachShared(t, func(t *testing.T, ruleset string) {
		want := read(t, "nic0")
		const rule = "nft add rule netdev t c udp dport { 3, 4 } accept"
		testns.Sh(t, rule)
		before := listing(t)
		// Not by deleting nic0, which a kernel that hooks by name would bring back unaided.
		testns.Sh(t, "nft flush ruleset; nft '"+strings.ReplaceAll(ruleset, "nic0, ", "")+"'; "+rule)
		apply(t, "nic0", want)
		if diff := cmp.Diff(before, listing(t)); diff != "" {
			t.Error(diff)
		}
	})
}

func TestDevicesThatWentTogetherReturnInTurn(t *testing.T) {
	eachShared(t, func(t *testing.T, _ string) {
		before := listing(t)
		all, err := Read(t.Context(), []string{"nic0", "nic1"})
		if err != nil {
			t.Fatal(err)
		}
		testns.Sh(t, "ip link del nic0; ip link del nic1; "+plug)
		if gone := read(t, "nic1"); len(gone) > 0 {
			t.Errorf("a device that is gone has %v", gone)
		}
		apply(t, "nic0", all["nic0"])
		testns.Sh(t, "ip link add nic1 type veth peer name far1")
		apply(t, "nic1", all["nic1"])
		if diff := cmp.Diff(before, listing(t)); diff != "" {
			t.Error(diff)
		}
	})
}

func TestAChainWithoutARecipeIsNotMadeEmpty(t *testing.T) {
	load(t, ingress("", "drop"))
	want := read(t, "nic0")
	s := want[keyC]
	testns.Sh(t, "nft delete chain netdev t c")
	for _, recipe := range [][]byte{nil, s.Recipe[:len(s.Recipe)-8]} {
		s.Recipe = recipe
		if Apply(t.Context(), "nic0", nic.Settings{keyC: s}, []string{keyC}) == nil || len(read(t, "nic0")) > 0 {
			t.Errorf("made from %d bytes", len(recipe))
		}
	}
}

func TestAFailureLeavesNothingAndStopsNothing(t *testing.T) {
	load(t, ingress("set s { type ipv4_addr; }\nchain d { type filter hook ingress device nic0 priority 0; }", many(900, "ip saddr @s ip daddr 10.0.%d.%d drop", "\n")))
	want := read(t, "nic0")
	testns.Sh(t, "nft delete chain netdev t c; nft delete chain netdev t d; nft delete set netdev t s")
	err := Apply(t.Context(), "nic0", want, want.Missing(nil))
	if !errors.Is(err, unix.ENOENT) || !strings.HasPrefix(err.Error(), keyC+": ") {
		t.Errorf("Apply = %v", err)
	}
	if missing := want.Missing(read(t, "nic0")); !slices.Equal(missing, []string{keyC}) {
		t.Errorf("missing = %q", missing)
	}
}

func TestLapsed(t *testing.T) {
	load(t, ingress("", ""))
	want := read(t, "nic0")
	testns.Sh(t, "nft delete chain netdev t c")
	if Lapsed(t.Context(), want[keyC]) {
		t.Error("lapsed while its table exists")
	}
	testns.Sh(t, "nft delete table netdev t")
	if !Lapsed(t.Context(), want[keyC]) {
		t.Error("not lapsed without its table")
	}
	if err := Apply(t.Context(), "nic0", want, []string{keyC}); !errors.Is(err, errNoTable) {
		t.Errorf("Apply = %v", err)
	}
}

func TestAnOwnedTableIsOnlyNamed(t *testing.T) {
	load(t, ingress("", ""))
	steps, _ := decode(chain, read(t, "nic0")[keyC].Recipe)
	testns.Sh(t, "nft flush ruleset")
	owner, err := dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer owner.close()
	// commit's socket is closed at once, and would take the table with it.
	table := step{msg: unix.NFT_MSG_NEWTABLE, attrs: nl.Attrs{nl.Text(unix.NFTA_TABLE_NAME, "t"), be32(unix.NFTA_TABLE_FLAGS, tableOwned)}.Encode()}
	if err := owner.send(unix.NFPROTO_NETDEV, 0, append(script{table}, steps.hookedTo(chain, nl.Text(deviceName, "nic0"))...)); err != nil {
		t.Fatal(err)
	}
	want := read(t, "nic0")
	if !want[keyC].Unreplayable {
		t.Errorf("Read = %v", want)
	}
	if err := Apply(t.Context(), "nic1", want, []string{keyC}); err == nil {
		t.Error("Apply changed it")
	}
}

func TestNothingIsDoneOnceTheContextHasEnded(t *testing.T) {
	load(t, ingress("", ""))
	want := read(t, "nic0")
	testns.Sh(t, "nft delete chain netdev t c")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Read(ctx, []string{"nic0"}); !errors.Is(err, context.Canceled) {
		t.Errorf("Read = %v", err)
	}
	if err := Apply(ctx, "nic0", want, []string{keyC}); !errors.Is(err, context.Canceled) || len(read(t, "nic0")) > 0 {
		t.Errorf("Apply = %v", err)
	}
}

func TestAnUnloadedModuleStaysSo(t *testing.T) {
	if loaded() {
		t.Skip("needs a kernel that has not loaded nf_tables")
	}
	want := nic.Settings{keyC: {Data: sample(chain, 0, "c").identity()}}
	all, err := Read(t.Context(), []string{"lo"})
	if len(all) > 0 || err != nil || !Lapsed(t.Context(), want[keyC]) || Apply(t.Context(), "lo", want, []string{keyC}) == nil || loaded() {
		t.Errorf("Read = %v, %v; loaded = %v", all, err, loaded())
	}
}
