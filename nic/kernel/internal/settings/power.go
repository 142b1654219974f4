package settings

import (
	"strings"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

const keyMayWake = "may-wake"

// powerSection holds what sysfs forgets when a function is removed. Turning
// ASPM off is the lasting cure for some hangs.
var powerSection = &section{
	keys: []string{"power.", "link.", keyMayWake},
	read: func(t *target, out *found) error {
		device := t.dir() + "/device/"
		for _, name := range sysfs.List(device+"link", "") {
			out.property("link."+name, sysfs.Text(device+"link/"+name), nic.Property{Kind: nic.Number, Max: 1})
		}
		if control := sysfs.Text(device + "power/control"); control != "" {
			out.value("power.control", control)
		}
		if sysfs.Exists(device + "power/wakeup") {
			out.value(keyMayWake, "on")
		}
		return nil
	},
	apply: func(t *target, c change) error {
		return c.each(func(key string, s nic.Setting) error {
			if key == keyMayWake {
				return pcibus.Function(sysfs.Resolve(t.dir() + "/device")).AllowWakeup()
			}
			return sysfs.Write(t.dir()+"/device/"+strings.Replace(key, ".", "/", 1), s.Value)
		})
	},
}

// ProbedTooSoon gives a rescanned function back the right to wake the host. It
// reports whether its driver, having been probed without that, refuses Wake-on-LAN.
func (k *Keeper) ProbedTooSoon(c *nl.Conn, index uint32, want nic.Settings) bool {
	if _, wakes := want[keyMayWake]; !wakes {
		return false
	}
	j, err := k.beginApplying(c, index, want)
	if err != nil {
		return false
	}
	return j.nic.applyAll([]*section{powerSection}) == nil && j.nic.applyAll([]*section{wakeOnLAN}) != nil
}
