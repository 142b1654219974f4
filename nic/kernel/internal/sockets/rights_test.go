package sockets

import (
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
)

// withOnly calls f on a thread that has no other capabilities than these.
func withOnly(t *testing.T, capabilities uint32, f func() error) {
	t.Helper()
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked, so that no other goroutine gets this thread.
		data := [2]unix.CapUserData{{Effective: capabilities, Permitted: capabilities}}
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0])
		if err == nil {
			err = f()
		}
		done <- err
	}()
	must(t, <-done)
}

func TestRightsToAnotherUsersSockets(t *testing.T) {
	const ptrace, search = 1 << unix.CAP_SYS_PTRACE, 1 << unix.CAP_DAC_READ_SEARCH
	for name, capabilities := range map[string]uint32{"none": 0, "ptrace": ptrace, "search": search, "both": ptrace | search} {
		t.Run(name, func(t *testing.T) {
			plug(t, oldIndex)
			member, packet := anySource(t), give(t, packetSocket(t, oldIndex, oldIndex, promisc))
			member.do("drop root")
			packet.do("drop root")
			var have map[uint32]nic.Settings
			withOnly(t, capabilities, func() (err error) {
				have, err = new(Scanner).Read(t.Context(), []uint32{oldIndex}, nil)
				return err
			})
			want, enough := have[oldIndex], capabilities == ptrace|search
			if len(want) != 2 {
				t.Fatalf("read %q", keys(want))
			}
			unplug(t, oldIndex)
			plug(t, oldIndex)
			for key, s := range want {
				if s.Unreplayable == enough || Lapsed(t.Context(), s) {
					t.Errorf("%s: unreplayable is %t, or it has lapsed", key, s.Unreplayable)
				}
			}
			withOnly(t, capabilities, func() error {
				_, err := Restore(t.Context(), oldIndex, want, keys(want))
				return err
			})
			if enough {
				sendDatagram(t, oldIndex, source4, group4)
				sendFrame(t, oldIndex, testProtocol, []byte("frame"))
				member.hears(source4)
				packet.hears("frame")
			}
		})
	}
}
