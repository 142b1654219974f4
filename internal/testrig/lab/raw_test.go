package lab_test

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/internal/testrig/lab/rpc"
	"github.com/nicwarden/nicwarden/supervisor"
)

func TestRawFrames(t *testing.T) {
	g := boot(t, isolated(lab.E1000e))
	d, wire := drive(t, g, "--group 77"), g.Tap(0)

	step(t, g, "only root", func(t *testing.T) {
		for _, user := range []string{"77", "78"} {
			if reply := g.Try("agent attach -user " + user + " nw0"); !strings.Contains(reply.Stderr, "only root") {
				t.Errorf("user %s got %+v", user, reply)
			}
		}
	})

	step(t, g, "two readers and one that never reads", func(t *testing.T) {
		var clients []<-chan rpc.Reply
		for i, args := range []string{"-send 5", "", "-deaf"} {
			clients = append(clients, g.Start(fmt.Sprintf("agent attach -ready /tmp/client%d %s nw0", i, args)))
			eventually(t, "a client", func() bool { return g.Try(fmt.Sprint("cat /tmp/client", i)).Stdout != "" })
		}
		for range 5 {
			if got := wire.Receive(); string(got[14:]) != "short"+strings.Repeat("\x00", 41) {
				t.Errorf("the wire shows %q", got)
			}
		}
		// Each burst is counted before the next, so that the wire itself loses none.
		const bursts, each = 16, 400
		for burst := range uint32(bursts) {
			if burst == bursts/2 {
				time.Sleep(time.Second) // What the driver has not handed over dies with it.
				d.signalDriver("KILL")
				eventually(t, "a new driver", func() bool { s := d.status("nw0"); return s.Resets == 1 && s.Service == supervisor.OK })
			}
			before := d.stats()["ipackets"]
			for i := range uint32(each) {
				wire.Send(lab.MAC(0), append(binary.BigEndian.AppendUint32(nil, burst*each+i), make([]byte, 1400)...))
			}
			eventually(t, "a burst", func() bool { return d.stats()["ipackets"] >= before+each })
		}
		time.Sleep(2 * time.Second)
		g.Sh("for i in 0 1 2; do kill $(cat /tmp/client$i); done")
		for i, client := range clients {
			var seen, astray, dropped, sent int
			reply := g.Wait(client)
			_, err := fmt.Sscan(reply.Stdout, &seen, &astray, &dropped, &sent)
			if deaf := i == 2; err != nil || astray != 0 || (seen == bursts*each) == deaf || (dropped > 0) != deaf || (sent == 5) != (i == 0) {
				t.Errorf("client %d: %+v", i, reply)
			}
		}
	})

	step(t, g, "tcpdump reads the pcap", func(t *testing.T) {
		traffic(t, g, 0)
		pcap, err := base64.StdEncoding.DecodeString(g.Sh("nicwarden tap nw0 -c 40 -w /tmp/pcap; base64 /tmp/pcap"))
		if err != nil {
			t.Fatal(err)
		}
		tcpdump := exec.Command("tcpdump", "-tttt", "-nr", "-")
		tcpdump.Stdin = strings.NewReader(string(pcap))
		out, err := tcpdump.Output()
		if text := string(out); err != nil || strings.Count(text, "\n") != 40 || !strings.Contains(text, "IP 10.0.0.1 > 10.0.0.2: ICMP echo request") ||
			!strings.HasPrefix(text, time.Now().Format("2006-")) {
			t.Errorf("%v: %s", err, out)
		}
	})
	d.stop()
}
