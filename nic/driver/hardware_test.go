package driver

import (
	"flag"
	"net"
	"os/exec"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/contract"
	"github.com/nicwarden/nicwarden/nic/kernel"
)

var address = flag.String("drive", "", "PCI address of a spare NIC, with a link, for TestContractOnADevice")

// The lab runs this in its guests.
func TestContractOnADevice(t *testing.T) {
	if *address == "" {
		t.Skip("needs -drive")
	}
	host, err := kernel.NewHost()
	if err != nil {
		t.Fatal(err)
	}
	defer host.Close()
	dev, err := Open(t.Context(), host, Options{Address: *address, Name: "contract0", Deadline: 5 * time.Second})
	if err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command("sh", "-ec", `ip link set contract0 up; ip addr add 192.0.2.2/24 dev contract0
		ip neigh add 192.0.2.1 lladdr 02:00:00:00:00:01 dev contract0`).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	conn, err := net.Dial("udp4", "192.0.2.1:9")
	if err != nil {
		t.Fatal(err)
	}
	contract.Test(t, dev, func() {
		if _, err := conn.Write([]byte("x")); err != nil {
			t.Error("the sender was told of a drop:", err)
		}
	})
}
