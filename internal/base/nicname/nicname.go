// Package nicname knows the ways in which people name a NIC.
package nicname

import (
	"net"
	"strings"
)

// Matches reports whether typed is a NIC's interface name, bus address or
// permanent MAC. PCI domain 0000 may be left out.
func Matches(typed, name, address, mac string) bool {
	if parsed, err := net.ParseMAC(typed); err == nil && parsed.String() == mac {
		return true
	}
	return typed != "" && (typed == name || strings.EqualFold(typed, address) || strings.EqualFold("0000:"+typed, address))
}
