package kernel

import (
	"net"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

func (d *device) followStandby(name, bond string) bool {
	idle := standby(name, bond)
	d.querier.standby.Store(idle)
	if idle {
		d.prober.Abandon()
	}
	return idle
}

// followStandby keeps a member from taking the answers to another's questions for its own.
func (h *Host) followStandby(bond string) {
	for _, d := range h.all() {
		if id, a := d.where(); a.Bond == bond {
			d.followStandby(id.Name, bond)
		}
	}
}

// standby reports whether a NIC's master is not using it. A frame from it with
// the master's address would draw the master's traffic to a port that discards it.
func standby(name, bond string) bool {
	const forwarding = "3"
	dir := sysfs.Net + "/" + name
	if bond != "" {
		return sysfs.Text(dir+"/bonding_slave/state") != "active"
	}
	state := sysfs.Text(dir + "/brport/state")
	return state != "" && state != forwarding
}

// sourceMAC picks the address for a transmit probe: on standby, one that the
// host owns and its master does not use.
func sourceMAC(id nic.Identity, bond string, standby bool) string {
	dir := sysfs.Net + "/" + id.Name
	own := sysfs.Text(dir + "/address")
	if !standby {
		return own
	}
	master := dir + "/master"
	if bond != "" {
		master = sysfs.Net + "/" + bond
	}
	candidates := []string{own, id.MAC}
	for _, member := range sysfs.List(master, "lower_") {
		other := sysfs.Net + "/" + member
		candidates = append(candidates, sysfs.Text(other+"/bonding_slave/perm_hwaddr"))
	}
	inUse := sysfs.Text(master + "/address")
	for _, mac := range candidates {
		if mac != "" && mac != inUse {
			return mac
		}
	}
	mac, err := net.ParseMAC(own)
	if err != nil {
		return own
	}
	frames.MemberSource(mac)
	return mac.String()
}
