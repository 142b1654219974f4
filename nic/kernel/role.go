package kernel

import (
	"strings"

	"github.com/nicwarden/nicwarden/nic"
)

// Role reads from a NIC's settings whether it is a port of a bond, a bridge or
// the like, and whether it has a default route in the main table. Both may be
// through an interface on top of it.
func Role(settings nic.Settings) (port, gateway bool) {
	for key := range settings {
		for strings.HasPrefix(key, "upper/") {
			_, key, _ = strings.Cut(key[len("upper/"):], "/")
		}
		port = port || key == "master"
		gateway = gateway || !strings.Contains(key, " table ") && (strings.HasPrefix(key, "route/0.0.0.0/0") || strings.HasPrefix(key, "route/::/0"))
	}
	return port, gateway
}
