package watchdog

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// busFaults is in order of precedence: the first that applies is the cause.
var busFaults = []struct {
	fault  nic.BusFault
	class  ereports.Class
	remedy nic.Rung
	detail string
}{
	{nic.BusUnreachable, ereports.BusUnreachable, nic.RungRemove, "config space reads all ones"},
	{nic.BusConfigLost, ereports.BusConfigLost, nic.RungRemove, "the device lost its PCI configuration"},
	{nic.BusStopped, ereports.DeviceInvalidState, nic.RungRemove, "the device stopped behind its driver's back"},
	{nic.BusNoMaster, ereports.BusDisabled, nic.RungRebind, "bus mastering is off"},
	{nic.BusNoDecode, ereports.BusDisabled, nic.RungRebind, "register decoding is off"},
	{nic.BusNoInterrupt, ereports.BusDisabled, nic.RungRebind, "interrupts are masked or disabled"},
}

// transport judges the bus under the device.
type transport struct {
	since moment
	// held are fatal bus errors. The kernel may recover from them, so they wait
	// to become either the cause of a failure or a survived error.
	held   []Finding
	heldAt moment
}

func (t *transport) report(w *Watchdog, s nic.Sample, v *Verdict) {
	for _, e := range s.Bus.Errors {
		f := Finding{
			Class:  ereports.BusPrefix + ereports.Class(e.Code),
			Detail: fmt.Sprintf("%s at %s", e.Text, e.Source),
			Count:  e.Count, Source: e.Source,
			Evidence: map[string]string{"severity": e.Severity.String(), "pci": s.Bus.Registers},
		}
		if e.Severity != nic.Fatal {
			v.Errors = append(v.Errors, f)
		} else if len(t.held) < 16 {
			f.Remedy = nic.RungFunction
			t.held, t.heldAt = append(t.held, f), w.now
		}
	}
	calm := t.since == 0 && w.cmd.detached == 0
	if age := w.now - t.heldAt; len(t.held) > 0 && (calm && age > w.cfg.Indirect || age > 2*w.cfg.Grace) {
		v.Errors, v.Survived, t.held = append(v.Errors, t.held...), calm && s.Present, nil
	}
}

// blame puts a standing fault of the bus before a stall. The stall ripens first
// if a healthy frame was in flight at the last sample before the fault.
func (t *transport) blame(w *Watchdog, fatal []Finding) []Finding {
	if t.since == 0 || t.since == w.now || fatal[0].Class != ereports.DeviceStall {
		return fatal
	}
	return slices.Insert(fatal, 0, busFinding(w.last.Bus.Faults))
}

// explain puts a held error before the failure that followed it.
func (t *transport) explain(fatal []Finding) []Finding {
	fatal, t.held = append(t.held, fatal...), nil
	return fatal
}

func (t *transport) observe(w *Watchdog, s nic.Sample) []suspicion {
	if hold(&t.since, s.Bus.Faults != 0, w.now); t.since == 0 {
		return nil
	}
	limit := w.cfg.TxStall
	if !s.Carrier { // Drivers drop the carrier while they reset the device themselves.
		limit = w.cfg.Grace / 2
	}
	return []suspicion{{since: t.since, limit: limit, finding: func() Finding { return busFinding(s.Bus.Faults) }}}
}

// BusError describes bus faults.
func BusError(faults nic.BusFault) error { return errors.New(busFinding(faults).Detail) }

func busFinding(faults nic.BusFault) Finding {
	var f Finding
	var details []string
	for _, b := range busFaults {
		if faults&b.fault == 0 {
			continue
		}
		if details = append(details, b.detail); f.Class == "" {
			f.Class, f.Remedy = b.class, b.remedy
		}
	}
	f.Detail = strings.Join(details, "; ")
	return f
}
