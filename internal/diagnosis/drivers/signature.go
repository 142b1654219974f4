package drivers

import (
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// An Effect is what a message means. It is zero if no signature fits.
type Effect struct {
	Class ereports.Class
	// Remedy makes an error fatal, and lets it count towards a reset.
	Remedy nic.Rung
	Detail string
	Flags
}

// Flags qualify what a message means.
type Flags struct {
	// Stops marks an error that stops a NIC, but is no reason for a reset.
	Stops bool
	// IfUsed marks an error that matters only on a port which is in use.
	IfUsed bool
	// Pending marks a probe that has been put off, and may yet succeed.
	Pending bool
	// IfPlugged marks an error that the unplugging of a USB adapter makes too. It has no class.
	IfPlugged bool
	// Harmless marks a message that only sounds like an error.
	Harmless bool
}

func warning(class ereports.Class, detail string) Effect { return Effect{Class: class, Detail: detail} }

func failure(class ereports.Class, remedy nic.Rung, detail string) Effect {
	return Effect{Class: class, Remedy: remedy, Detail: detail}
}

func stoppage(class ereports.Class, detail string) Effect {
	return Effect{Class: class, Detail: detail, Flags: Flags{Stops: true}}
}

var (
	harmless = Effect{Flags: Flags{Harmless: true}}

	txHang    = failure(ereports.DeviceStall, nic.RungLink, "the driver reports a transmit hang")
	rxHang    = failure(ereports.DeviceStall, nic.RungLink, "the driver reports a receive hang")
	watchdog  = failure(ereports.DeviceStall, nic.RungLink, "the kernel's transmit watchdog fired")
	selfReset = warning(ereports.DeviceInvalidState, "the driver is resetting the device")
	ringError = failure(ereports.DeviceInvalidState, nic.RungLink, "the device reports an error in a queue")
	badEntry  = warning(ereports.DeviceInvalidState, "the device rejected a descriptor")

	timeout   = failure(ereports.DeviceNoResponse, nic.RungRebind, "the device did not answer its driver in time")
	sluggish  = warning(ereports.DeviceNoResponse, "the device was slow to answer its driver")
	noRestart = failure(ereports.DeviceNoResponse, nic.RungFunction, "the driver could not restart the device")

	gone     = failure(ereports.BusUnreachable, nic.RungBus, "the device dropped off its bus")
	busError = failure(ereports.BusUncorrectable, nic.RungLink, "the device reports an error on its bus")

	crash     = failure(ereports.DeviceUncorrected, nic.RungFunction, "the device or its firmware failed")
	parity    = failure(ereports.DeviceUncorrected, nic.RungRebind, "the device found an error in its own memory")
	complaint = warning(ereports.DeviceUncorrected, "the firmware reports an error")
	corrupt   = failure(ereports.DeviceFirmware, nic.RungFunction, "the card's firmware or stored configuration is damaged")
	unchecked = stoppage(ereports.DeviceNoResponse, "the driver could not check the card's stored configuration, and stopped its traffic")
	mismatch  = warning(ereports.DeviceMismatch, "the firmware does not suit the driver")

	hot      = warning(ereports.DeviceThermal, "the card is too hot")
	overheat = failure(ereports.DeviceThermal, nic.RungRebind, "the card shut down because it is too hot")

	noProbe    = stoppage(ereports.DeviceProbeFailed, "the driver could not start the device")
	noPHY      = stoppage(ereports.DeviceProbeFailed, "the driver could not attach the PHY, the chip that drives the cable")
	newChip    = stoppage(ereports.DeviceProbeFailed, "the driver does not know this chip")
	badDriver  = stoppage(ereports.DeviceProbeFailed, "the kernel refused to load the driver, which was built for another kernel")
	deferred   = Effect{Flags: Flags{Pending: true}}
	noFirmware = stoppage(ereports.DeviceFirmwareMissing, "the driver could not load its firmware")
	safeMode   = warning(ereports.DeviceSafeMode, "the driver is in safe mode")

	badModule   = stoppage(ereports.LinkModule, "the NIC refuses its plug-in module")
	spareModule = Effect{Class: ereports.LinkModule, Detail: badModule.Detail, Flags: Flags{Stops: true, IfUsed: true}}
	deadModule  = stoppage(ereports.LinkModule, "the plug-in module has failed")
	moduleDoubt = warning(ereports.LinkModule, "the NIC reports trouble with its plug-in module")
	downshift   = warning(ereports.LinkSlow, "the link fell back to a lower speed than both ends offer")

	usbError   = warning(ereports.DeviceNoResponse, "a USB transfer to or from the adapter's registers failed")
	usbLost    = Effect{Flags: Flags{IfPlugged: true}}
	pfReset    = warning(ereports.DevicePFReset, "the physical function (PF) reset this virtual function")
	pfDown     = Effect{Class: ereports.DeviceNoResponse, Detail: "the physical function (PF) is down, or still in reset", Flags: Flags{IfUsed: true}}
	vfDisabled = stoppage(ereports.DeviceNoResponse, "the physical function (PF) did not finish resetting this virtual function, which is now disabled")
	pfSilent   = warning(ereports.DeviceNoResponse, "the physical function (PF) did not answer this virtual function")
)

// A signature gives an effect to some of the kernel's messages.
type signature struct {
	effect Effect
	from   string // a kernel function that prints them, or elsewhere
	// phrases are in lower case. A message must contain one; * stands for any
	// text, ^ for the message's start and $ for its end.
	phrases []string
}

// elsewhere marks wording that bug reports show, and Linux 6.12 lacks.
const elsewhere = "another kernel, or a vendor's driver"

func says(e Effect, from string, phrases ...string) signature { return signature{e, from, phrases} }

// Match returns what a module's message means, given its text after the prefix
// that names the device. The first signature that fits decides.
func Match(module, body string) Effect {
	body = strings.ToLower(body)
	for _, list := range [...][]signature{exceptions, table[module].signatures, fallbacks} {
		for _, s := range list {
			for _, phrase := range s.phrases {
				if contains(body, phrase) {
					return s.effect
				}
			}
		}
	}
	return Effect{}
}

func contains(text, phrase string) bool {
	phrase, anchored := strings.CutPrefix(phrase, "^")
	if rest, ends := strings.CutSuffix(phrase, "$"); ends {
		if !strings.HasSuffix(strings.TrimSuffix(text, "."), rest[strings.LastIndexByte(rest, '*')+1:]) {
			return false
		}
		phrase = rest
	}
	for part := range strings.SplitSeq(phrase, "*") {
		at := strings.Index(text, part)
		if at < 0 || anchored && at > 0 {
			return false
		}
		text, anchored = text[at+len(part):], false
	}
	return true
}

// GaveUp reports whether a driver's report says that its own recovery has failed.
func GaveUp(r nic.Report) bool {
	return r.Class == string(noRestart.Class) && r.Remedy == noRestart.Remedy
}
