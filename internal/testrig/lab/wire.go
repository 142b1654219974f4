package lab

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
)

const (
	pingInterval = 20 * time.Millisecond
	// steady is how long replies must keep coming for service to count as back.
	steady = time.Second
	// longestRun stops traffic that a test forgot.
	longestRun = 30 * time.Minute
)

// A Ping sends 50 echo requests a second from the far end of the wire.
type Ping struct {
	Stop func()

	mu      sync.Mutex
	replies []time.Time // guarded by mu
}

var lastPingID atomic.Int32

// Ping starts to ping a guest address, and returns once it answers steadily.
func (g *Guest) Ping(addr string) *Ping {
	g.t.Helper()
	var conn *icmp.PacketConn
	must(g.t, g.ns.do(func() (err error) {
		conn, err = icmp.ListenPacket("ip4:icmp", "0.0.0.0")
		return err
	}))
	must(g.t, conn.SetDeadline(time.Now().Add(longestRun)))
	done := make(chan struct{})
	p := &Ping{Stop: sync.OnceFunc(func() { close(done); _ = conn.Close() })}
	g.t.Cleanup(p.Stop)
	id := int(lastPingID.Add(1))
	go send(conn, id, &net.IPAddr{IP: net.ParseIP(addr)}, done)
	go p.receive(conn, id)
	if _, ok := p.Outage(time.Now(), 20*time.Second); !ok {
		g.t.Fatalf("%s does not answer", addr)
	}
	return p
}

func send(conn *icmp.PacketConn, id int, to net.Addr, done <-chan struct{}) {
	tick := time.NewTicker(pingInterval)
	defer tick.Stop()
	for seq := range int(longestRun / pingInterval) {
		msg := icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: id, Seq: seq, Data: make([]byte, 56)}}
		if b, err := msg.Marshal(nil); err == nil {
			_, _ = conn.WriteTo(b, to) // An outage shows as missing replies.
		}
		select {
		case <-done:
			return
		case <-tick.C:
		}
	}
}

func (p *Ping) receive(conn *icmp.PacketConn, id int) {
	for buf := make([]byte, 1500); ; {
		n, _, err := conn.ReadFrom(buf)
		if err != nil {
			return
		}
		msg, err := icmp.ParseMessage(ipv4.ICMPTypeEcho.Protocol(), buf[:n])
		if err != nil || msg.Type != ipv4.ICMPTypeEchoReply {
			continue
		}
		if echo, ok := msg.Body.(*icmp.Echo); ok && echo.ID == id {
			p.mu.Lock()
			p.replies = append(p.replies, time.Now())
			p.mu.Unlock()
		}
	}
}

// Outage waits until replies come steadily, and returns the longest gap
// between them since the given time. It reports false if they were not back
// within limit.
func (p *Ping) Outage(since time.Time, limit time.Duration) (time.Duration, bool) {
	for ; ; time.Sleep(pingInterval) {
		now := time.Now()
		longest, regularFor := p.gaps(since, now)
		if regularFor >= steady {
			return longest, true
		}
		if now.Sub(since)-regularFor > limit {
			return longest, false
		}
	}
}

// gaps returns the longest gap, and for how long replies have now been regular.
func (p *Ping) gaps(since, now time.Time) (longest, regularFor time.Duration) {
	const regular = 10 * pingInterval
	p.mu.Lock()
	defer p.mu.Unlock()
	last, regularSince := since, since
	for _, at := range append(p.replies[:len(p.replies):len(p.replies)], now) {
		if at.Before(since) {
			continue
		}
		gap := at.Sub(last)
		if gap > regular {
			regularSince = at
		}
		longest, last = max(longest, gap), at
	}
	return longest, now.Sub(regularSince)
}

// EchoPort is where Serve listens.
const EchoPort = "7007"

// Serve echoes TCP and swallows UDP at the far end of the wires. It returns
// the count of datagrams that arrived.
func (g *Guest) Serve() *atomic.Int64 {
	g.t.Helper()
	var tcp net.Listener
	var udp net.PacketConn
	must(g.t, g.ns.do(func() (err error) {
		if tcp, err = net.Listen("tcp4", ":"+EchoPort); err == nil {
			udp, err = net.ListenPacket("udp4", ":"+EchoPort)
		}
		return err
	}))
	g.t.Cleanup(func() { _, _ = tcp.Close(), udp.Close() })
	go func() {
		for {
			conn, err := tcp.Accept()
			if err != nil {
				return
			}
			go func() {
				_ = conn.SetDeadline(time.Now().Add(longestRun))
				_, _ = io.Copy(conn, conn)
				_ = conn.Close()
			}()
		}
	}()
	var datagrams atomic.Int64
	go func() {
		for buf := make([]byte, 9000); ; datagrams.Add(1) {
			if _, _, err := udp.ReadFrom(buf); err != nil {
				return
			}
		}
	}()
	return &datagrams
}
