// Package sim is a simulated NIC that carries steady traffic, breaks on request
// and forgets its settings when it is reset. It proves logic, and nothing about
// drivers or hardware.
package sim

import (
	"slices"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// A Fault is a way for the NIC to fail.
type Fault int

// The faults.
const (
	None           Fault = iota
	TransmitStall        // frames stay in its queue
	ReceiveStall         // nothing arrives, and frames are missed
	CommandTimeout       // queries never return, and traffic stops
	BusMasterLost
	FallenOffBus
)

const (
	// negotiation is how long the link takes to come up.
	negotiation = 300 * time.Millisecond
	frameSize   = 100
)

// A NIC implements nic.Device. Its other methods play the world around it.
type NIC struct {
	id nic.Identity

	mu        sync.Mutex // guards all below
	settings  nic.Settings
	sample    nic.Sample
	sampled   time.Time
	fault     Fault
	cure      nic.Rung
	mended    chan struct{} // closed when the fault ends
	linkAt    time.Time     // when negotiation ends
	cableOut  bool
	silent    bool
	unplugged bool
	dropping  bool
	inflight  uint64
	speed     uint32
	damaged   uint64
}

// New returns a working NIC whose link is up. Its address is made from its name.
func New(name string) *NIC {
	n := &NIC{id: nic.Identity{Name: name, Address: "sim/" + name, MAC: "02:00:00:00:00:01"}, sampled: time.Now(), speed: 1000}
	n.sample.Present = true
	n.powerOn()
	n.settings[nic.KeyAdmin] = nic.Setting{Value: "up"}
	return n
}

// powerOn makes a new interface with every setting at its default.
func (n *NIC) powerOn() {
	n.sample.Epoch++
	n.settings = nic.Settings{nic.KeyName: {Value: n.id.Name}}
	for key, p := range n.properties() {
		n.settings[key] = nic.Setting{Value: p.Default, OnDevice: onDevice(key)}
	}
}

func onDevice(key string) bool {
	return slices.Contains([]string{"autoneg", "advertise", "pause.rx", "pause.tx"}, key)
}

func (n *NIC) properties() map[string]nic.Property {
	modes := []string{"1000baseT/Full", "100baseT/Full", "10baseT/Full"}
	return map[string]nic.Property{
		nic.KeyAdmin: {Kind: nic.Choice, Choices: []string{"up", "down"}, Default: "down"},
		"mtu":        {Kind: nic.Number, Min: 68, Max: 9000, Default: "1500"},
		"mac":        {Kind: nic.Unicast, Default: n.id.MAC},
		"unicast":    {Kind: nic.UnicastList, Default: "none"},
		"multicast":  {Kind: nic.MulticastList, Default: "none"},
		"promisc":    nic.Switch("off"),
		"allmulti":   nic.Switch("off"),
		"autoneg":    nic.Switch("on"),
		"advertise":  {Kind: nic.ChoiceList, Choices: modes, Default: nic.JoinList(modes), Needs: "autoneg=on"},
		"pause.rx":   nic.Switch("on"),
		"pause.tx":   nic.Switch("on"),
	}
}

// change brings the counters up to now, then runs f.
func (n *NIC) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.advance()
	f()
}

func (n *NIC) up() bool { return n.sample.Present && n.settings[nic.KeyAdmin].Value == "up" }

func (n *NIC) transmits() bool { return n.fault == None || n.fault == ReceiveStall }

func (n *NIC) receives() bool { return !n.silent && (n.fault == None || n.fault == TransmitStall) }

// advance plays a frame each millisecond, each way.
func (n *NIC) advance() {
	frames := uint64(time.Since(n.sampled) / time.Millisecond)
	n.sampled = n.sampled.Add(time.Duration(frames) * time.Millisecond)
	s := &n.sample
	carrier := n.up() && !n.cableOut && !time.Now().Before(n.linkAt)
	if carrier != s.Carrier {
		s.LinkChanges++
	}
	s.Up, s.Carrier = n.up(), carrier
	if !carrier {
		return
	}
	switch {
	case n.dropping:
		s.Discarded += frames
	case n.transmits():
		s.TxPackets += frames
	case n.fault != CommandTimeout:
		n.inflight = min(n.inflight+frames*frameSize, 256*frameSize)
	}
	if n.receives() {
		s.RxPackets += frames
	} else if n.fault == ReceiveStall {
		s.RxMissed += frames
	}
}

// Break starts a fault that lasts until a reset by cure, or a harsher rung. With
// None it ends the fault. With cure empty, no reset will.
func (n *NIC) Break(f Fault, cure nic.Rung) { n.change(func() { n.setFault(f, cure) }) }

func (n *NIC) setFault(f Fault, cure nic.Rung) {
	if n.mended != nil {
		close(n.mended)
	}
	n.fault, n.cure, n.mended = f, cure, make(chan struct{})
	if f == None {
		n.inflight, n.sample.ProbeBacklog = 0, 0
	}
}

// Narrow makes the bus link retrain below its best, or return to it.
func (n *NIC) Narrow(narrow bool) {
	n.change(func() {
		n.sample.Bus.Narrowed = ""
		if narrow {
			n.sample.Bus.Narrowed = "the PCIe link retrained to x1, from x4"
		}
	})
}

// Negotiate sets the link's speed, in Mb/s.
func (n *NIC) Negotiate(speed uint32) { n.change(func() { n.speed = speed }) }

// Damage makes frames arrive with a bad CRC.
func (n *NIC) Damage(frames uint64) { n.change(func() { n.damaged += frames }) }

// Say makes the driver announce an error.
func (n *NIC) Say(r nic.Report) { n.change(func() { n.sample.Reports = append(n.sample.Reports, r) }) }

// Latch records an error on the bus.
func (n *NIC) Latch(e nic.BusError) {
	n.change(func() { n.sample.Bus.Errors = append(n.sample.Bus.Errors, e) })
}

// PullCable takes the carrier away, or gives it back.
func (n *NIC) PullCable(out bool) { n.change(func() { n.cableOut = out }) }

// Silence makes the rest of the network stop talking, or start again.
func (n *NIC) Silence(silent bool) { n.change(func() { n.silent = silent }) }

// Unplug removes the card, or puts it back with no settings.
func (n *NIC) Unplug(out bool) {
	n.change(func() {
		if out == n.unplugged {
			return
		}
		n.unplugged, n.sample.Present = out, !out
		if !out {
			n.sample.Plugs++
			n.setFault(None, "")
			n.powerOn()
		}
	})
}

// Configure changes a setting as ip or ethtool would. An empty value deletes it.
func (n *NIC) Configure(key, value string) {
	n.change(func() {
		n.set(key, nic.Setting{Value: value})
		if value == "" {
			delete(n.settings, key)
		}
	})
}

func (n *NIC) set(key string, s nic.Setting) {
	if key == nic.KeyAdmin && !n.up() {
		n.linkAt = time.Now().Add(negotiation)
	}
	s.OnDevice = onDevice(key)
	n.settings[key] = s
	n.sample.HostChanges++
	if s.OnDevice {
		n.sample.DeviceChanges++
	}
}
