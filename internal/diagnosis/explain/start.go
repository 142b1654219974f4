package explain

import (
	"cmp"
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
)

// endFirmware judges a file that was not loaded, when neither a link nor a failure has followed.
func (r *Reader) endFirmware(c *card) {
	switch e := c.lacks; {
	case e == nil:
	case drivers.Lookup(c.driver).Needs(e.Firmware):
		e.Class, e.Stops = ereports.DeviceFirmwareMissing, true
		r.report(*e, c)
	default:
		c.optional = e.Firmware
	}
}

// endUnbound judges a NIC of which no driver has spoken since the bus did.
func (r *Reader) endUnbound(c *card) {
	switch e := c.unbound; {
	case e == nil:
	case e.Pending:
		e.Class, e.Stops, e.Detail = ereports.DeviceProbeFailed, true, "its probe waits for something that never came, such as a clock, a regulator or a PHY"
		r.report(*e, c)
	case c.driver == "" && c.last.line == 0:
		r.summary.addUnjudged(*e, "No driver speaks of this NIC. If the log is of a whole boot, it has none: 'lspci -k' shows that.")
	}
}

// blameFirmware names the missing file in an error that it has caused.
func (c *card) blameFirmware(e *event) {
	if c.lacks != nil && c.lacks.near(e.mark, incidentSeconds) {
		// A probe that fails with ENOENT has most likely passed on the loader's.
		needed := drivers.Lookup(c.driver).Needs(c.lacks.Firmware) || strings.HasSuffix(e.Text, " -2")
		switch {
		case e.Class == ereports.DeviceProbeFailed && needed, e.Class == ereports.DeviceFirmwareMissing:
			c.missing, c.lacks = c.lacks.Firmware, nil
		case e.Class == ereports.DeviceProbeFailed:
			e.Detail += ", after the firmware file " + c.lacks.Firmware + " could not be loaded"
		case e.Class == ereports.DeviceSafeMode:
			e.Detail += ", without the firmware file " + c.lacks.Firmware
			c.lacks = nil
		}
	}
	if file := cmp.Or(e.Firmware, c.missing); file != "" && (e.Class == ereports.DeviceProbeFailed || e.Class == ereports.DeviceFirmwareMissing) {
		e.Class, e.Detail = ereports.DeviceFirmwareMissing, "the firmware file "+file+" could not be loaded"
	}
}

// blameRefusal gives a failed probe the cause that its driver has just named.
func (c *card) blameRefusal(e *event) {
	switch {
	case e.Fatal() && (e.Class == ereports.LinkModule || e.Class == ereports.DeviceFirmware):
		c.refusal = new(*e)
	case e.Class == ereports.DeviceProbeFailed && c.refusal != nil && c.refusal.near(e.mark, incidentSeconds):
		e.Class, e.Detail = c.refusal.Class, c.refusal.Detail
	}
}
