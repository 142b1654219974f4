package driver

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/frames"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
)

// Drop implements nic.Device. The driver leaves the TAP alone, and this process
// reads it instead.
func (d *Device) Drop(ctx context.Context) error {
	if ctx.Err() == nil {
		d.setDropping(true, datalink.Hold)
	}
	return ctx.Err()
}

// Pass implements nic.Device.
func (d *Device) Pass(context.Context) error {
	d.discard(nil)
	d.setDropping(false, datalink.Pass)
	return nil
}

func (d *Device) setDropping(on bool, tell datalink.Kind) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// A driver that is still starting is told once it has.
	if on != d.dropping && d.link.failedAt.IsZero() {
		d.running.ask(tell, nil, nil, nil)
	}
	d.dropping = on
	signal(d.nudges)
}

// discard empties the TAP while no driver does, but for the frames that spare takes.
func (d *Device) discard(spare func(frame []byte) bool) {
	const most = 2048 // at a time, whatever floods in
	var buf [128]byte
	d.mu.Lock()
	defer d.mu.Unlock()
	for i := 0; i < most && d.recovering(); i++ {
		frame := d.port.Take(buf[:])
		if frame == nil {
			return
		}
		if spare == nil || !spare(frame) {
			d.discarded++
		}
	}
}

// Probe implements nic.Device.
func (d *Device) Probe(ctx context.Context, p nic.Probe) (err error) {
	if p&nic.ProbeTransmit != 0 {
		d.probeTransmit()
	}
	if p &^= nic.ProbeTransmit; p == 0 {
		return nil
	}
	// The host's side asks the neighbours through the TAP. In drop-mode its
	// questions have to be fished out again.
	d.discard(nil)
	err = d.host.Probe(ctx, p)
	var questions []byte
	d.discard(func(frame []byte) bool {
		ok := isQuestion(frame)
		if ok {
			questions = frames.Append(questions, frame, 0)
		}
		return ok
	})
	if questions = questions[:frames.Fit(questions, datalink.MaxBatch)]; len(questions) > 0 {
		d.write(questions, func(error) {}) // Only the answers matter.
	}
	return err
}

func (d *Device) probeTransmit() {
	team := d.host.Info().Team
	d.mu.Lock()
	in, from := d.running, d.want.MAC
	in.probes++
	d.mu.Unlock()
	if team != "" { // The bond's address would draw its traffic to this port.
		const locallyAdministered = 0x02
		from[0], from[1] = from[0]|locallyAdministered, ^from[1]
	}
	d.write(frames.Append(nil, frames.Idle(from[:]), 0), func(err error) {
		d.locked(func() {
			if refusal, refused := errors.AsType[*refusal](err); err == nil || refused && refusal.status == datalink.NoLink {
				in.probes = 0
			}
		})
	})
}

// isQuestion reports whether a frame is a whole ARP request or neighbour solicitation.
func isQuestion(frame []byte) bool {
	const solicitation, ipv6Header, solicitationLen = 135, 40, 32
	for at := frames.EthernetHeader; at <= len(frame); at += frames.Tag {
		switch kind, packet := binary.BigEndian.Uint16(frame[at-2:]), frame[at:]; {
		case kind == unix.ETH_P_ARP:
			return len(frame) <= frames.Shortest+at-frames.EthernetHeader
		case kind == unix.ETH_P_IPV6:
			return len(packet) == ipv6Header+solicitationLen && packet[6] == unix.IPPROTO_ICMPV6 && packet[ipv6Header] == solicitation
		case !slices.Contains([]uint16{unix.ETH_P_8021Q, unix.ETH_P_8021AD}, kind):
			return false
		}
	}
	return false
}
