package driver

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
)

// samplePatience is how long a sample waits for fresh counters.
const samplePatience = 50 * time.Millisecond

// totals are counters, by name.
type totals map[string]uint64

func (t totals) add(in *instance) {
	if in != nil {
		for i, name := range in.names {
			t[name] += in.counters[i]
		}
	}
}

// counted is called with mu held.
func (d *device) counted() totals {
	t := maps.Clone(d.totals)
	t.add(d.running)
	return t
}

// count asks the driver for its counters, which also shows that it lives.
func (d *device) count(ctx context.Context) error {
	d.mu.Lock()
	in := d.running
	d.askCounters(in)
	c := in.counting
	d.mu.Unlock()
	if c == nil { // It is starting, or failed to.
		c = &call{}
	}
	return in.await(ctx, c)
}

// heartbeat gives the driver something to answer, unless a sample just has.
func (d *device) heartbeat() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if in := d.running; time.Since(in.askedAt) > followEvery*3/2 {
		d.askCounters(in)
	}
}

// askCounters is called with mu held.
func (d *device) askCounters(in *instance) {
	if in.counting == nil && in.names != nil {
		in.askedAt = time.Now()
		in.counting = in.ask(datalink.Statistics, nil, nil, func(m datalink.Message) error { return d.takeCounters(in, m.Body) })
	}
}

func (d *device) takeCounters(in *instance, body []byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	counters, err := datalink.Numbers(body, len(in.names))
	for i, n := range counters {
		// No link counts that far, and the totals must not wrap.
		if n < in.counters[i] || n-in.counters[i] > 1<<48 {
			return fmt.Errorf("its count of %s went from %d to %d", in.names[i], in.counters[i], n)
		}
	}
	if err == nil && in == d.running {
		in.counters, in.counting = counters, nil
	}
	return err
}

// inflight is called with mu held.
func (in *instance) inflight() uint64 {
	if in.names == nil {
		return 0
	}
	handed, done := in.counters[slices.Index(in.names, datalink.StatHanded)], in.counters[slices.Index(in.names, datalink.StatDone)]
	return handed - min(handed, done)
}

// Sample implements nic.Device.
func (d *device) Sample(ctx context.Context) (nic.Sample, error) {
	host, err := d.host.Sample(ctx)
	if err != nil {
		return nic.Sample{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, samplePatience)
	defer cancel()
	_ = d.count(ctx) // A driver that stays silent misses its deadline.
	bus := d.slot.Health()
	d.discard()

	d.mu.Lock()
	defer d.mu.Unlock()
	if !host.Present || d.absent {
		return nic.Sample{Plugs: d.plugs, Discarded: d.discarded}, nil
	}
	in, t := d.running, d.counted()
	return nic.Sample{
		Present: true, Epoch: host.Epoch + d.plugs, Plugs: d.plugs,
		Up: host.Up, Carrier: host.Up && d.link.Link, LinkChanges: d.link.changes,
		HostChanges: host.HostChanges, DeviceChanges: host.DeviceChanges + d.link.edits,
		TxPackets: t[datalink.StatSent], RxPackets: t[datalink.StatReceived], RxMissed: t["norcvbuf"], Discarded: d.discarded,
		Queues: []nic.Queue{{Inflight: in.inflight()}}, Accounted: true, ProbeBacklog: in.probes,
		Neighbours: host.Neighbours, Standby: host.Standby, Unasked: host.Unasked, Replies: host.Replies, HostBusy: host.HostBusy,
		Bus: bus, Reports: host.Reports, Failure: in.failed(),
	}, nil
}

// Query implements nic.Device.
func (d *device) Query(ctx context.Context, detail bool) (nic.Answer, error) {
	var dropping bool
	// That picks the neighbours to probe. A recovery does not wait for the RTNL lock.
	d.locked(func() { dropping = d.dropping })
	if !dropping {
		if _, err := d.host.Query(ctx, false); err != nil {
			return nic.Answer{}, err
		}
	}
	if err := d.count(ctx); err != nil {
		return nic.Answer{}, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	t := d.counted()
	a := nic.Answer{Up: d.want.Up, Carrier: d.link.Link, Speed: d.link.Speed, Counters: nic.Counters{
		RxPackets: t[datalink.StatReceived], TxPackets: t[datalink.StatSent], RxBytes: t["rbytes"], TxBytes: t["obytes"],
		RxErrors: t["ierrors"], TxErrors: t["oerrors"], RxDropped: t["norcvbuf"] + t["rx_refused"], TxDropped: d.discarded,
		RxCRC: t["fcs_errors"], RxFrame: t["align_errors"], RxLength: t["tooshort_errors"] + t["toolong_errors"],
		TxCarrier: t["carrier_errors"], TxWindow: t["tx_late_collisions"],
	}}
	if detail {
		a.Paused, a.Handed = t["pause_rcv"], []uint64{t[datalink.StatHanded]}
	}
	return a, nil
}

// Statistics implements Device.
func (d *device) Statistics(ctx context.Context) map[string]uint64 {
	ctx, cancel := context.WithTimeout(ctx, samplePatience)
	defer cancel()
	_ = d.count(ctx)
	d.mu.Lock()
	defer d.mu.Unlock()
	t := d.counted()
	t["tx_discarded"], t["link_changes"], t["ifspeed"], t["link_duplex"] = d.discarded, d.link.changes, uint64(d.link.Speed)*1e6, 0
	if d.link.FullDuplex {
		t["link_duplex"] = 2
	} else if d.link.Link {
		t["link_duplex"] = 1
	}
	return t
}
