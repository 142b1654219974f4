package sockets

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
)

const (
	group4, group6   = "239.1.1.1", "ff15::1"
	source4, source6 = "192.0.2.1", "2001:db8::1"
	noise4, noise6   = "192.0.2.9", "2001:db8::9"
)

var (
	promisc = unix.PacketMreq{Type: unix.PACKET_MR_PROMISC}
	lldp    = unix.PacketMreq{Type: unix.PACKET_MR_MULTICAST, Alen: 6, Address: [8]byte{1, 0x80, 0xc2, 0, 0, 0xe}}
)

func keys(s nic.Settings) []string { return slices.Sorted(maps.Keys(s)) }

func anySource(t *testing.T) *owner {
	t.Helper()
	return give(t, listener(t, unix.AF_INET, oldIndex, group4, sourceFilter{}))
}

func TestSocketsHearAgain(t *testing.T) {
	for _, c := range []struct {
		index   uint32
		release bool
	}{{oldIndex, true}, {oldIndex, false}, {newIndex, true}, {newIndex, false}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			plug(t, oldIndex)
			plug(t, otherIndex)
			only := func(sources ...netip.Addr) sourceFilter { return sourceFilter{true, sources} }
			tied := listener(t, unix.AF_INET, oldIndex, group4, sourceFilter{})
			must(t, unix.SetsockoptInt(tied, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, oldIndex))
			hearing := map[*owner][]string{
				anySource(t):  {source4, noise4},
				give(t, tied): {source4, noise4},
				give(t, listener(t, unix.AF_INET, oldIndex, group4, only(ip("192.0.2.7"), ip(source4)))):              {source4},
				give(t, listener(t, unix.AF_INET, oldIndex, group4, sourceFilter{Sources: []netip.Addr{ip(noise4)}})): {source4},
				give(t, listener(t, unix.AF_INET6, oldIndex, group4, sourceFilter{})):                                 {source4, noise4},
				give(t, listener(t, unix.AF_INET6, oldIndex, group6, sourceFilter{})):                                 {source6, noise6},
				give(t, listener(t, unix.AF_INET6, oldIndex, group6, only(ip(source6)))):                              {source6},
				give(t, packetSocket(t, oldIndex, oldIndex, promisc, lldp, promisc)):                                  {"frame"},
				give(t, packetSocket(t, 0, oldIndex, promisc)):                                                        {"frame"},
			}
			send := func(index uint32) {
				sendFrame(t, index, testProtocol, []byte("frame"))
				for _, d := range [][2]string{{source4, group4}, {noise4, group4}, {source6, group6}, {noise6, group6}} {
					sendDatagram(t, index, d[0], d[1])
				}
			}
			allHear := func(index uint32) {
				send(index)
				for o, payloads := range hearing {
					o.hears(payloads...)
				}
			}
			bystanders := map[*owner][]string{
				give(t, packetSocket(t, otherIndex, otherIndex, promisc)):              {"frame"},
				give(t, listener(t, unix.AF_INET, otherIndex, group4, sourceFilter{})): {source4, noise4},
			}
			allHear(oldIndex)
			var s Scanner
			want, others := read(t, &s, oldIndex, nil), read(t, &s, otherIndex, nil)
			if len(want) != len(hearing) || len(others) != len(bystanders) {
				t.Fatalf("read %q and %q", keys(want), keys(others))
			}

			unplug(t, oldIndex)
			if c.release {
				must(t, errors.Join(Release(t.Context(), want), Release(t.Context(), want)))
			}
			plug(t, c.index)
			if have := read(t, &s, c.index, want); len(have) > 0 {
				t.Errorf("cut loose, yet read: %q", keys(have))
			}
			for key, setting := range want {
				if Lapsed(t.Context(), setting) {
					t.Errorf("%s has lapsed", key)
				}
			}
			for range 2 {
				if restored, err := Restore(t.Context(), c.index, want, keys(want)); err != nil || !slices.Equal(restored, keys(want)) {
					t.Fatalf("restored %q: %v", restored, err)
				}
				must(t, Release(t.Context(), want))
			}

			allHear(c.index)
			for _, s := range []*Scanner{&s, {}} {
				if missing := slices.Concat(want.Missing(read(t, s, c.index, nil)), others.Missing(read(t, s, otherIndex, nil))); len(missing) > 0 {
					t.Errorf("missing %q", missing)
				}
			}
			if link := testns.Sh(t, fmt.Sprintf("ip -d link show nic%d", c.index)); !strings.Contains(link, "promiscuity 2") {
				t.Error(link)
			}
			send(otherIndex)
			for o, payloads := range bystanders {
				o.hears(payloads...)
			}
		})
	}
}

func TestOwnerSeesNoChange(t *testing.T) {
	plug(t, oldIndex)
	o := give(t, packetSocket(t, oldIndex, oldIndex, promisc, lldp, promisc))
	own := []int{packetSocket(t, oldIndex, oldIndex), listener(t, unix.AF_INET, oldIndex, group4, sourceFilter{})}
	defer closeFD(own[0])
	defer closeFD(own[1])
	flags, want := o.do("flags"), read(t, &Scanner{}, oldIndex, nil)
	if key := o.key(want); len(want) != 1 || !strings.HasPrefix(key, "socket/packet of own??er) 1[") ||
		want[key].Value != "protocol 0x88b5, multicast 01:80:c2:00:00:0e, promisc (2 times)" {
		t.Fatalf("read %q, with %q", keys(want), want[key].Value)
	}
	sendFrame(t, oldIndex, testProtocol, []byte("pending"))
	unplug(t, oldIndex)
	plug(t, oldIndex)
	_, err := Restore(t.Context(), oldIndex, want, keys(want))
	must(t, err)
	o.hears("pending")
	if now := o.do("flags"); now != flags {
		t.Errorf("flags went from %s to %s", flags, now)
	}
}

func TestAnotherHasJoinedSince(t *testing.T) {
	for _, release := range []bool{true, false} {
		t.Run(fmt.Sprint("release ", release), func(t *testing.T) {
			plug(t, oldIndex)
			var s Scanner
			old := anySource(t)
			want := read(t, &s, oldIndex, nil)
			unplug(t, oldIndex)
			if release {
				must(t, Release(t.Context(), want))
			}
			plug(t, oldIndex)
			newcomer := anySource(t)
			var have nic.Settings
			for _, have = range []nic.Settings{read(t, &s, oldIndex, nil), read(t, &s, oldIndex, want), read(t, &Scanner{}, oldIndex, want)} {
				if old.key(have) != "" || newcomer.key(have) == "" {
					t.Fatalf("read %q", keys(have))
				}
			}
			missing := keys(want)
			if !release {
				if _, err := Restore(t.Context(), oldIndex, want, missing); !errors.Is(err, errShared) {
					t.Fatalf("with the newcomer off the record: %v", err)
				}
				maps.Copy(want, have)
			}
			_, err := Restore(t.Context(), oldIndex, want, missing)
			must(t, err)
			if have := read(t, &s, oldIndex, want); len(have) != 2 {
				t.Errorf("read %q", keys(have))
			}
			// With one user for the two, either would take the group with it.
			old.exit()
			sendDatagram(t, oldIndex, source4, group4)
			newcomer.hears(source4)
		})
	}
}

func TestWhatHasLapsedIsLeftAlone(t *testing.T) {
	for _, act := range []string{"close", "reuse", "bind elsewhere", "exit"} {
		t.Run(act, func(t *testing.T) {
			plug(t, oldIndex)
			plug(t, otherIndex)
			owners := []*owner{anySource(t), give(t, packetSocket(t, oldIndex, oldIndex, promisc))}
			var s Scanner
			want := read(t, &s, oldIndex, nil)
			unplug(t, oldIndex)
			for _, o := range owners {
				if act == "exit" {
					o.exit()
				} else {
					o.do(act)
				}
				if !Lapsed(t.Context(), want[o.key(want)]) {
					t.Errorf("%q is still pending", o.key(want))
				}
			}
			must(t, Release(t.Context(), want))
			plug(t, oldIndex)
			restored, err := Restore(t.Context(), oldIndex, want, keys(want))
			if have := read(t, &Scanner{}, oldIndex, nil); len(restored)+len(have) > 0 || err != nil {
				t.Errorf("restored %q, read %q: %v", restored, keys(have), err)
			}
		})
	}
}

func TestFailureIsNamedAndPassed(t *testing.T) {
	plug(t, oldIndex)
	o := anySource(t)
	fanout := packetSocket(t, oldIndex, oldIndex)
	must(t, unix.SetsockoptInt(fanout, unix.SOL_PACKET, unix.PACKET_FANOUT, 0))
	fixed := give(t, fanout)
	want := read(t, &Scanner{}, oldIndex, nil)
	key := fixed.key(want)
	if !want[key].Unreplayable {
		t.Fatal("a socket in a fanout group is replayable")
	}
	want[key] = nic.Setting{Recipe: want[key].Recipe}
	want["socket/bad"], want["mtu"] = nic.Setting{Recipe: []byte("{")}, nic.Setting{}
	unplug(t, oldIndex)
	plug(t, oldIndex)
	restored, err := Restore(t.Context(), oldIndex, want, keys(want))
	if !slices.Equal(restored, []string{o.key(want)}) || !errors.Is(err, unix.EINVAL) ||
		!strings.Contains(err.Error(), key+": ") || !strings.Contains(err.Error(), "socket/bad: ") {
		t.Errorf("restored %q: %v", restored, err)
	}
}

func TestWalksOnlyAfterAChange(t *testing.T) {
	plug(t, oldIndex)
	testns.Sh(t, "ip link add vx0 up type vxlan id 1 group 239.9.9.9 dev nic50 dstport 4789")
	var s Scanner
	step := func(what string, sockets int, walks bool) {
		t.Helper()
		p := place{threadNetns(), oldIndex}
		before, have := s.recall(p).walk.at, read(t, &s, oldIndex, nil)
		maps.DeleteFunc(have, func(key string, _ nic.Setting) bool { return strings.Contains(key, "239.9.9.9") })
		if walked := !s.recall(p).walk.at.Equal(before); walked != walks || len(have) != sockets {
			t.Errorf("%s: walked %t, read %q", what, walked, keys(have))
		}
	}
	step("a kernel socket", 0, true)
	step("the same", 0, false)
	first := anySource(t)
	step("a member", 1, true)
	step("the same", 1, false)
	first.exit()
	portless := open(t, unix.AF_INET)
	must(t, unix.SetsockoptIPMreqn(portless, unix.SOL_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreqn{Multiaddr: ip(group4).As4(), Ifindex: oldIndex}))
	second := give(t, portless)
	step("another in its place, with no port", 1, true)
	second.exit()
	step("none", 0, false)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.Read(ended, []uint32{oldIndex}, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("after the context ended: %v", err)
	}
}
