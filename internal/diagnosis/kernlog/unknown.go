package kernlog

import (
	"strings"

	"github.com/nicwarden/nicwarden/internal/base/lazy"
	"github.com/nicwarden/nicwarden/internal/diagnosis/drivers"
)

var (
	errorWords = lazy.Regexp(`(?i)(^|[^a-z])(err(ors?)?|fail(s|ed|ures?)?|timed? ?out|timeouts|hangs?|hung|stuck|stall(ed)?|fatal|fault|crash(ed)?|panic|assert(ion)?|` +
		`abort(ed|ing)?|corrupt(ed|ion)?|invalid|illegal|unexpected(ly)?|unsupported|unrecoverable|unable|cannot|can ?not|can't|could not|couldn't|did not|didn't|` +
		`not respond(ing)?|no response|resetting|reboot(ed)?|still in reset|insufficient|overflow|overrun|underflow|bad|lost|dead|malicious|spoofed|exceeded|bug|` +
		`problems?|issues?|wrong|mismatch|missing|refused|rejected|denied|giving up|gave up|too (many|long|hot)|out of (memory|range)|not (ready|running|valid)|unresponsive|` +
		`is busy|is full|dropped|frozen|wedged|exception|spurious|violation|incompatible|recover(y|ing))($|[^a-z])|status:? -\d`)
	tracedFile = lazy.Regexp(`drivers/net/(?:ethernet|phy|usb)/`)
	// tracedModule is the module in which a WARNING or an oops happened.
	tracedModule = lazy.Regexp(`^(?:WARNING: |RIP: |pc : ).*\+0x\S+ \[(\w+)\]`)
)

// SoundsBad reports whether a message that no signature fits reads like an error of a NIC or its driver.
func (m Message) SoundsBad() bool {
	switch {
	case m.Class != "" || m.Harmless || m.AER != NotAER || m.Firmware != "":
		return false
	case m.NIC:
		return m.Link == NoLinkChange && errorWords().MatchString(m.body)
	case m.Driver == "mdio_bus": // Boards that may have one of several PHYs say this of the others.
		return strings.HasSuffix(m.body, " is missing.")
	case strings.HasPrefix(m.Text, "WARNING: "), strings.HasPrefix(m.Text, "kernel BUG "), strings.HasPrefix(m.Text, "RIP: "), strings.HasPrefix(m.Text, "pc : "):
		found := tracedModule().FindStringSubmatch(m.Text)
		return tracedFile().MatchString(m.Text) || found != nil && drivers.DrivesNICs(Module(found[1]))
	}
	return false
}
