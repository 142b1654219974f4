package probe

import (
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func TestMain(m *testing.M) { testns.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Linux itself is the judge of the frames: it answers only well-formed ones.
func TestNeighboursAnswer(t *testing.T) {
	for name, c := range map[string]struct{ near, far, options string }{
		"ARP": {"192.0.2.2/24", "192.0.2.1", "/24"}, "ND": {"2001:db8::2/64 nodad", "2001:db8::1", "/64 nodad"},
	} {
		t.Run(name, func(t *testing.T) {
			testns.Sh(t, `mkdir -p /run/netns; mount -t tmpfs tmpfs /run/netns; ip netns add far
				ip link add near up type veth peer name far address 02:00:00:00:00:01 netns far
				ip -n far link set far up; ip -n far addr add `+c.far+c.options+` dev far
				ip link add br0 up type bridge; ip link set near master br0
				ip addr add `+c.near+` dev br0; ip neigh add `+c.far+` lladdr 02:00:00:00:00:01 dev br0`)
			defer testns.Sh(t, "ip link del near; ip link del br0; ip netns del far")
			conn, err := nl.Dial(t.Context())
			must(t, err)
			defer conn.Close()
			link, err := conn.LinkNamed("near")
			must(t, err)
			var p Prober
			defer p.Close()
			must(t, p.Survey(conn, link))
			for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
				must(t, p.Ask(link.Index()))
				if n, replies, _ := p.Heard(); n == 1 && replies > 0 {
					break
				} else if time.Now().After(deadline) {
					t.Fatalf("%d neighbours gave %d replies", n, replies)
				}
			}
			// Without a carrier the kernel refuses a frame as it does with a full ring.
			testns.Sh(t, "ip -n far link set far down")
			_, _, before := p.Heard()
			must(t, p.Ask(link.Index()))
			if _, _, unasked := p.Heard(); unasked != before+1 {
				t.Errorf("a refused question took the count from %d to %d", before, unasked)
			}
			p.AddressGone(link.Master())
			if n, _, _ := p.Heard(); n != 0 {
				t.Errorf("%d neighbours would still be asked from an address that is gone", n)
			}
		})
	}
}

func FuzzAnswerer(f *testing.F) {
	f.Add(append([]byte{neighbourAdvertisement}, make([]byte, 23)...))
	f.Fuzz(func(t *testing.T, packet []byte) {
		if answerer(packet).IsValid() && len(packet) < 24 {
			t.Errorf("found an address in %x", packet)
		}
	})
}
