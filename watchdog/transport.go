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
	fault   nic.BusFault
	symptom symptom
	detail  string
}{
	{nic.BusUnreachable, unreachable, "config space reads all ones"},
	{nic.BusConfigLost, configLost, "the device lost its PCI configuration"},
	{nic.BusStopped, deviceStopped, "the device stopped behind its driver's back"},
	{nic.BusNoMaster, busDisabled, "bus mastering is off"},
	{nic.BusNoDecode, busDisabled, "register decoding is off"},
	{nic.BusNoInterrupt, busDisabled, "interrupts are masked or disabled"},
}

// transport judges the bus under the device.
type transport struct {
	since  moment
	faults nic.BusFault
	// firmAt is like since, for faults that nobody else is likely to mend.
	firmAt   moment
	relinked bool // the link has changed meanwhile, as in a driver's own reset
	// held are fatal bus errors. The kernel may recover from them, so they wait
	// to become either the cause of a failure or a survived error.
	held   []Finding
	heldAt moment
	told   bool // they have been, as the cause of a driver's own recovery
}

func (t *transport) forget() { t.since, t.firmAt = 0, 0 }

func (t *transport) report(in *input, out *output) {
	for _, e := range in.Bus.Errors {
		var f Finding
		if e.Severity == nic.Fatal {
			f = Finding(fatalBusError)
		}
		f.Class, f.Detail = ereports.BusPrefix+ereports.Class(e.Code), fmt.Sprintf("%s at %s", e.Text, e.Source)
		f.Count, f.Source, f.Evidence = e.Count, e.Source, map[string]string{"severity": e.Severity.String(), "pci": in.Bus.Registers}
		if e.Severity != nic.Fatal {
			out.errors = append(out.errors, f)
		} else if len(t.held) < 16 {
			t.held, t.heldAt, t.told = append(t.held, f), in.now, false
		}
	}
	sound := t.since == 0 && !in.detached && !in.Withdrawn
	if age := in.now - t.heldAt; len(t.held) > 0 && (sound && age > in.cfg.Indirect || age > 2*in.grace()) {
		if !t.told {
			out.errors, out.survived = append(out.errors, t.held...), sound && in.Present
		}
		t.held = nil
	}
}

// blame puts a standing fault of the bus before a stall. The stall ripens first
// if a healthy frame was in flight at the last sample before the fault.
func (t *transport) blame(now moment, fatal []Finding) []Finding {
	if t.since == 0 || t.since == now || fatal[0].Class != ereports.DeviceStall && fatal[0].Certainty == Certain {
		return fatal
	}
	return slices.Insert(fatal, 0, busFinding(t.faults))
}

func (t *transport) fatalSince(then moment) bool { return len(t.held) > 0 && t.heldAt >= then }

// explain puts a held error before the failure that followed it.
func (t *transport) explain(fatal []Finding) []Finding {
	fatal, t.held = append(t.held, fatal...), nil
	return fatal
}

func (t *transport) observe(in *input, out *output) {
	faults := in.Bus.Faults
	t.faults = faults
	// The kernel can be slow to learn of a device that is unreachable, and then mends it.
	hold(&t.firmAt, faults != 0 && faults&nic.BusUnreachable == 0 && !in.Bus.MayPass, in.now)
	t.relinked = t.since != 0 && t.relinked || in.LinkChanges != in.prev.LinkChanges
	hold(&t.since, faults != 0, in.now)
	if faults == 0 {
		return
	}
	d := suspicion{since: t.since, limit: in.cfg.TxStall, finding: func() Finding { return busFinding(faults) }}
	if !in.Carrier || in.unlinked { // Drivers drop the carrier while they reset the device themselves.
		d.limit, d.notice = in.cfg.Grace/2, in.cfg.Indirect
	} else if t.firmAt != 0 && !t.relinked {
		d.shorten(in, t.firmAt)
		d.justifiesMove = true
	}
	out.suspicions = append(out.suspicions, d)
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
		details = append(details, b.detail)
		if f.Class == "" {
			f = Finding(b.symptom)
		}
	}
	f.Detail = strings.Join(details, "; ")
	return f
}
