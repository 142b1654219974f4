package kernel

import (
	"context"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
	"github.com/nicwarden/nicwarden/nic"
)

const (
	// keptLines of at most keptBytes each go into a fatal ereport.
	keptLines, keptBytes = 16, 1024
	// sameSubjectWithin is how soon after a driver's line about a device one of its
	// lines that names none is taken to be about the same.
	sameSubjectWithin = 30 * time.Second
)

// FollowLog gives each device the kernel's lines about it, from now until ctx
// ends. overrun is called when the kernel has overwritten some unread.
func (h *Host) FollowLog(ctx context.Context, overrun func()) error {
	speakers := speakers{}
	return kernlog.Follow(ctx, func(m kernlog.Message) { speakers.deliver(m, h.all()) }, overrun)
}

// speakers remembers, by driver, the device that it last spoke of.
type speakers map[string]speaker

type speaker struct {
	devices []*device
	at      time.Time
}

func (s speakers) deliver(m kernlog.Message, all []*device) {
	if m.Address != "" || m.Interface != "" {
		devices := slices.DeleteFunc(all, func(d *device) bool { return !d.isSubject(m) })
		delete(s, m.Driver)
		if len(devices) > 0 && m.Driver != "" {
			s[m.Driver] = speaker{devices, time.Now()}
		}
		for _, d := range devices {
			d.hear(m)
		}
	} else if last := s[m.Driver]; time.Since(last.at) < sameSubjectWithin {
		m.Remedy = "" // A guess must not lead to a reset.
		for _, d := range last.devices {
			d.hear(m)
		}
	}
}

// A drivenFunction is the hardware behind a TAP.
type drivenFunction struct {
	address    string
	restarting func() bool
}

// FollowFunction gives a virtual interface the lines about the PCI function that
// carries its frames. While restarting holds, they are only evidence.
func (d *device) FollowFunction(address string, restarting func() bool) {
	d.inbox.driven.Store(&drivenFunction{address, restarting})
}

// hear keeps from the watchdog what a recovery may itself have caused.
func (d *device) hear(m kernlog.Message) {
	recovering := d.dropping.Load()
	if f := d.inbox.driven.Load(); f != nil {
		recovering = recovering || f.restarting()
		if m.Address == f.address {
			m = m.OfNIC()
		}
	}
	d.inbox.put(m, !recovering)
	if m.Class != "" {
		d.wake()
	}
}

// isSubject goes by the address if the line has one. Names repeat across
// network namespaces, but tell the ports of one function apart.
func (d *device) isSubject(m kernlog.Message) bool {
	d.mu.Lock()
	id := d.id
	d.mu.Unlock()
	b, f := d.bound.Load(), d.inbox.driven.Load()
	switch {
	case f != nil && m.Address == f.address:
		return true
	case b == nil:
		return m.Address == id.Address
	case m.Address == "":
		return m.Interface == id.Name && (m.Driver == "" || m.Driver == kernlog.Module(b.driver))
	case m.Address != id.Address && (b.virtio == "" || m.Address != filepath.Base(b.virtio)):
		return false
	}
	return m.Interface == "" || m.Interface == id.Name || b.alone
}

// An inbox holds a device's lines between two samples, folded by class.
type inbox struct {
	driven atomic.Pointer[drivenFunction] // nil under a kernel driver

	mu      sync.Mutex
	lines   []string     // guarded by mu; the latest, oldest first
	reports []nic.Report // guarded by mu
}

// put keeps a line as evidence, and with report set as news.
func (in *inbox) put(m kernlog.Message, report bool) {
	text := m.Text[:min(len(m.Text), keptBytes)]
	in.mu.Lock()
	defer in.mu.Unlock()
	if n := len(in.lines); n == 0 || in.lines[n-1] != text {
		in.lines = append(in.lines[max(0, n-keptLines+1):], text)
	}
	// AER errors are counted from the registers, which miss none to rate limits.
	if !report || m.Class == "" || m.AER != kernlog.NotAER {
		return
	}
	r := nic.Report{Class: string(m.Class), Detail: m.Detail, Text: text, Count: 1, Remedy: m.Remedy}
	if i := slices.IndexFunc(in.reports, func(o nic.Report) bool { return o.Class == r.Class && o.Remedy == r.Remedy }); i >= 0 {
		in.reports[i].Count++
	} else {
		in.reports = append(in.reports, r)
	}
}

func (in *inbox) take() (reports []nic.Report) {
	in.mu.Lock()
	defer in.mu.Unlock()
	reports, in.reports = in.reports, nil
	return reports
}

func (in *inbox) recent() []string {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clone(in.lines)
}
