package driver

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/packets/raw"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/chipsim"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
	"github.com/nicwarden/nicwarden/nic/driver/internal/mac"
	"github.com/nicwarden/nicwarden/nic/sim"
	"github.com/nicwarden/nicwarden/state"
	"github.com/nicwarden/nicwarden/supervisor"
)

var _ raw.NIC = (*device)(nil)

var models = map[string]func() *chipsim.Card{
	"82574L":  func() *chipsim.Card { return chipsim.E1000(true) },
	"82540EM": func() *chipsim.Card { return chipsim.E1000(false) },
	"82559ER": chipsim.E100,
}

// A rig is a device whose drivers are goroutines, with a modelled chip, a
// simulated interface, and a fake clock. It is its slot, port and stores.
type rig struct {
	*testing.T
	dev  *device
	host *sim.NIC
	log  kernelLog
	sup  *supervisor.Supervisor

	// mu guards the rest. A driver holds it except while it waits.
	mu               sync.Mutex
	card             *chipsim.Card
	driver           *routine // that has the card
	outgoing         [][]byte // in the TAP, with their virtio headers
	incoming, wire   [][]byte
	carrier          bool
	recalled, absent bool
	history          []ereports.Ereport
}

func newRig(t *testing.T, card *chipsim.Card) (*rig, error) {
	r := unopenedRig(t, card)
	return r, r.dev.begin(t.Context(), func() (nic.Device, error) { return simulatedHost{r.host, &r.log}, nil })
}

func unopenedRig(t *testing.T, card *chipsim.Card) *rig {
	r := &rig{T: t, card: card, host: sim.New("nw0")}
	card.Sent = func(frame []byte) {
		if !bytes.Contains(frame, []byte("transmit probe")) {
			r.wire = append(r.wire, bytes.Clone(frame))
		}
	}
	card.Interrupt = func() { r.driver.raise(mac.Interrupt) }
	r.dev = newDevice(Options{Address: card.Device.Address, Name: "nw0", Deadline: time.Second}, r, r, r.spawn)
	return r
}

type simulatedHost struct {
	*sim.NIC
	log *kernelLog
}

// A kernelLog is what the device has asked to hear.
type kernelLog struct {
	address    string
	restarting func() bool
}

func (h simulatedHost) FollowFunction(address string, restarting func() bool) {
	*h.log = kernelLog{address, restarting}
}

func (simulatedHost) Evidence(context.Context) (map[string]string, error) {
	return map[string]string{"kernel_log": "a line", "driver_version": "the TAP's"}, nil
}

func (simulatedHost) Movable() bool { return false }

func (simulatedHost) Activate(context.Context) error { return errors.ErrUnsupported }

func (simulatedHost) Broadcast(context.Context) error { return errors.ErrUnsupported }

func (h simulatedHost) Questions() ([][]byte, error) {
	return nil, h.Probe(context.Background(), nic.ProbeNeighbours)
}

// supervised runs f once the real supervisor has settled on the rig.
func supervised(t *testing.T, model string, f func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r, err := newRig(t, models[model]())
		r.must(err)
		r.sup = supervisor.New(supervisor.Config{Store: r, History: r, Logger: slog.New(slog.DiscardHandler), Boot: "boot"})
		r.sup.Add(r.dev, supervisor.DefaultPolicy())
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { r.sup.Run(ctx) })
		defer func() {
			cancel()
			running.Wait()
			r.must(r.dev.Close())
		}()
		time.Sleep(3*time.Second + 33*time.Millisecond)
		r.news()
		f(r)
	})
}

func onEachModel(t *testing.T, f func(r *rig)) {
	for model := range models {
		t.Run(model, func(t *testing.T) { supervised(t, model, f) })
	}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// do changes the rig, and lets all that follows at once happen.
func (r *rig) do(f func()) {
	r.locked(f)
	synctest.Wait()
}

// send is the host's. Each frame starts with its virtio header.
func (r *rig) send(frames ...[]byte) (onTheWire [][]byte) {
	r.do(func() {
		r.wire, r.outgoing = nil, append(r.outgoing, frames...)
		r.driver.raise(mac.Outgoing)
	})
	r.locked(func() { onTheWire = r.wire })
	return onTheWire
}

// arrive is the wire's. It returns what reached the host, with virtio headers.
func (r *rig) arrive(frames ...[]byte) (atTheHost [][]byte) {
	r.do(func() {
		r.incoming = nil
		for _, f := range frames {
			r.card.Arrive(f)
		}
	})
	r.locked(func() { atTheHost = r.incoming })
	return atTheHost
}

// plain returns a frame that is not IP.
func plain(to datalink.MAC, length int) []byte {
	return append(append(to[:], "\x02\x00\x00\x00\x00\x99\x88\xb6"...), bytes.Repeat([]byte{0xa5}, length-14)...)
}

func unaided(frame []byte) []byte { return append(make([]byte, 10), frame...) }

func (r *rig) carries() bool {
	f := plain(chipsim.MAC, 100)
	sent, got := r.send(unaided(f)), r.arrive(f)
	return len(sent) > 0 && bytes.Equal(sent[len(sent)-1], f) && len(got) > 0 && bytes.Equal(got[len(got)-1][10:], f)
}

func (r *rig) status() supervisor.Status {
	all, err := r.sup.Status("nw0")
	r.must(err)
	return all[0]
}

func (r *rig) set(pairs ...string) error {
	values := map[string]string{}
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		values[key] = value
	}
	return r.sup.Set(r.Context(), "nw0", values)
}

func (r *rig) get(key string) supervisor.Setting {
	all, err := r.sup.Get(r.Context(), "nw0")
	r.must(err)
	for _, s := range all {
		if s.Key == key {
			return s
		}
	}
	return supervisor.Setting{}
}

// news returns the ends of the classes posted since the last call.
func (r *rig) news() string {
	var classes []string
	r.locked(func() {
		for _, e := range r.history {
			classes = append(classes, string(e.Class[strings.LastIndex(string(e.Class), ".")+1:]))
		}
		r.history = nil
	})
	return strings.Join(classes, " ")
}

func equal[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) Get(nic.Identity) state.Record { return state.Record{} }
func (r *rig) Put(state.Record)              {}
func (r *rig) Sync(context.Context) error    { return nil }
func (r *rig) Post(e ereports.Ereport)       { r.locked(func() { r.history = append(r.history, e) }) }

func (r *rig) Lend() (datalink.Device, []int, error) { return r.card.Device, nil, nil }
func (r *rig) SetDMA(on bool) error                  { r.locked(func() { r.card.DMA = on }); return nil }
func (r *rig) Health() nic.Bus                       { return nic.Bus{} }
func (r *rig) Registers() string                     { return "" }
func (r *rig) Traits() ([]string, bool)              { return nil, true }
func (r *rig) Yield()                                { r.locked(func() { r.absent = true }) }
func (r *rig) Close(bool) error                      { return nil }

func (r *rig) Reset(rung nic.Rung) error {
	if rung == nic.RungFunction || rung == nic.RungRemove {
		r.locked(r.card.Reset)
	}
	if rung == nic.RungRemove { // The rescan finds a device that was unplugged.
		r.locked(func() { r.recalled, r.absent = false, false })
	}
	return nil
}

func (r *rig) Recalled() (yes bool) {
	r.locked(func() { yes = r.recalled && !r.absent })
	return yes
}

func (r *rig) Reclaim() (yes bool) {
	r.locked(func() { yes, r.absent = r.absent && !r.recalled, r.absent && r.recalled })
	return yes
}

func (r *rig) File() int                                          { return 0 }
func (r *rig) Adopt(context.Context, string, datalink.Card) error { return nil }
func (r *rig) SetCarrier(on bool) error                           { r.locked(func() { r.carrier = on }); return nil }

func (r *rig) Discard() (found bool) {
	r.locked(func() {
		found = len(r.outgoing) > 0
		if found {
			r.outgoing = r.outgoing[1:]
		}
	})
	return found
}

func (r *rig) Modes(ctx context.Context, _ string) (datalink.Modes, error) {
	snap, err := r.host.Settings(ctx, nic.ScopeHost)
	s := snap.Settings
	m := datalink.Modes{Up: s[nic.KeyAdmin].Value == "up", MAC: chipsim.MAC, Promiscuous: s["promisc"].Value == "on"}
	m.MTU, _ = strconv.Atoi(s[nic.KeyMTU].Value)
	for key, list := range map[string]*[]datalink.MAC{"unicast": &m.Unicast, "multicast": &m.Multicast} {
		for _, text := range nic.SplitList(s[key].Value) {
			var a datalink.MAC
			r.must(a.UnmarshalText([]byte(text)))
			*list = append(*list, a)
		}
	}
	return m, err
}

// A routine is a driver process, and the system that it runs on.
type routine struct {
	r                 *rig
	requests, replies chan []byte
	woken             chan struct{}
	exited, halted    chan struct{}

	// These are guarded by the rig's mu.
	events          mac.Events
	killed, stopped bool
	asked           bool            // to stop
	crashed         bool            // it was not killed from outside
	activity        func() activity // while it is stopped
}

func (r *rig) spawn() (process, error) {
	p := &routine{r: r, requests: make(chan []byte, 256), replies: make(chan []byte, 2048), woken: make(chan struct{}, 1), exited: make(chan struct{}), halted: make(chan struct{})}
	go func() {
		defer close(p.exited)
		defer close(p.replies)
		r.locked(func() { _ = mac.Serve(system{p}, drivers) })
	}()
	return p, nil
}

func (p *routine) raise(e mac.Events) {
	p.events |= e
	signal(p.woken)
}

func (p *routine) Send(packet []byte, _ []int) error {
	p.requests <- packet
	signal(p.woken)
	return nil
}

func (p *routine) Receive(buf []byte) (int, error) {
	if packet, ok := <-p.replies; ok {
		return copy(buf, packet), nil
	}
	return 0, io.EOF
}

func (p *routine) Signal(s syscall.Signal) {
	p.r.locked(func() { p.killed, p.asked = p.killed || s == syscall.SIGKILL, true })
	signal(p.woken)
}

func (p *routine) Exited() <-chan struct{}  { return p.exited }
func (p *routine) Stopped() <-chan struct{} { return p.halted }
func (p *routine) PID() int                 { return 42 }

func (p *routine) ExitReport() (e exitReport) {
	p.r.locked(func() { e = exitReport{status: "signal: killed", killed: p.killed && !p.crashed} })
	return e
}

func (p *routine) Activity() (a activity) {
	p.r.locked(func() {
		if p.activity != nil {
			a = p.activity()
		}
	})
	return a
}

type system struct{ *routine }

// sleep gives the lock up until ready holds, or timeout fires.
func (s system) sleep(timeout <-chan time.Time, ready func() bool) {
	for late := false; s.killed || s.stopped || !late && !ready(); s.r.mu.Lock() {
		if s.killed {
			runtime.Goexit()
		}
		s.r.mu.Unlock()
		select {
		case <-s.woken:
		case <-timeout:
			late = true
		}
	}
}

func (s system) requested() bool { return len(s.requests) > 0 || s.asked }

func (s system) Receive(buf []byte) (int, error) {
	s.sleep(nil, s.requested)
	if s.asked {
		return 0, io.EOF
	}
	return copy(buf, <-s.requests), nil
}

func (s system) Send(packet []byte) error {
	s.replies <- bytes.Clone(packet)
	return nil
}

func (s system) Attach(d datalink.Device) (mac.Board, error) {
	s.r.driver = s.routine
	return s.r.card.Board(d), nil
}

func (s system) Wait(limit time.Duration) (events mac.Events, err error) {
	s.sleep(time.After(limit), func() bool { return limit == 0 || s.events != 0 || s.requested() })
	events, s.events = s.events, 0
	if s.requested() {
		events |= mac.Request
	}
	return events, nil
}

func (system) Unmask()      {}
func (system) Check() error { return nil }

func (s system) ReadFrame(buf []byte) (n int) {
	if len(s.r.outgoing) > 0 {
		n, s.r.outgoing = copy(buf, s.r.outgoing[0]), s.r.outgoing[1:]
	}
	return n
}

func (s system) WriteFrame(parts [][]byte) bool {
	s.r.incoming = append(s.r.incoming, bytes.Join(parts, nil))
	return true
}
