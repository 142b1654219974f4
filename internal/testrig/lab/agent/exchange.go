package main

import (
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab/stream"
)

// burst is enough for the kernel to segment, and for the driver to merge.
const burst = 16 << 10

// An exchange sends known noise to a far end that answers each byte with one of its own.
type exchange struct {
	far                   string
	sent, received, wrong atomic.Int64
	// Each of these wakes one waiter.
	arrived, room, hurried chan struct{}
	needed                 atomic.Int64 // when last, in Unix nanoseconds
}

func startExchange(far string) (*exchange, error) {
	conn, err := dial(far)
	if err != nil {
		return nil, err
	}
	x := &exchange{far: far, arrived: make(chan struct{}, 1), room: make(chan struct{}, 1), hurried: make(chan struct{}, 1)}
	go x.send(conn)
	go x.receive(conn)
	return x, nil
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// hurry has it go at full speed for a while.
func (x *exchange) hurry() {
	x.needed.Store(time.Now().UnixNano())
	wake(x.hurried)
}

// send keeps two bursts under way, and eases off while the campaign rests.
func (x *exchange) send(conn net.Conn) {
	const busy, rest = 40 * time.Millisecond, 250 * time.Millisecond
	for noise := new(stream.Noise); ; {
		for x.sent.Load()-x.received.Load() > burst {
			<-x.room
		}
		if time.Since(time.Unix(0, x.needed.Load())) > busy {
			select {
			case <-x.hurried:
			case <-time.After(rest):
			}
		}
		b := noise.Next(burst)
		x.sent.Add(int64(len(b)))
		if _, err := conn.Write(b); err != nil {
			log.Fatal(err)
		}
	}
}

func (x *exchange) receive(conn net.Conn) {
	for noise, buf := new(stream.Noise), make([]byte, 2*burst); ; {
		n, err := conn.Read(buf)
		if err != nil {
			log.Fatal(err)
		}
		x.wrong.Add(int64(noise.Wrong(buf[:n])))
		x.received.Add(int64(n))
		wake(x.room)
		wake(x.arrived)
	}
}

// roundTrip waits for the answer to a burst that has yet to be sent. After a long outage
// TCP has backed off, so where a ping shows that service is back in time, TCP gets its next try.
func (x *exchange) roundTrip(patience time.Duration) error {
	const longestBackoff = 2 * time.Minute
	switch goal := x.sent.Load() + burst; {
	case x.await(goal, patience):
	case exec.Command("ping", "-c1", "-W1", x.far).Run() != nil:
		return fmt.Errorf("service was not back within %v", patience)
	case !x.await(goal, longestBackoff+time.Second):
		return errors.New("pings pass again, but TCP does not")
	}
	return nil
}

func (x *exchange) await(received int64, patience time.Duration) bool {
	for late := time.After(patience); x.received.Load() < received; {
		x.hurry()
		select {
		case <-x.arrived:
		case <-late:
			return false
		}
	}
	return true
}

// tcpRepairs returns the counts of segments that were sent again, that came
// damaged, and that came after a gap. Only whether they change matters.
func tcpRepairs() (counts string) {
	for _, file := range []string{"snmp", "netstat"} {
		text, _ := os.ReadFile("/proc/net/" + file)
		var names []string
		for line := range strings.Lines(string(text)) {
			if !strings.HasPrefix(line, "Tcp") {
				continue
			}
			fields := strings.Fields(line)
			for i, name := range names {
				if name == "RetransSegs" || name == "InCsumErrors" || name == "TCPOFOQueue" {
					counts += " " + fields[i]
				}
			}
			names = fields
		}
	}
	return counts
}
