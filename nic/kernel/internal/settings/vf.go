package settings

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/pcibus"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// kindVF is the Kind of a virtual function's interface, which its driver makes.
const kindVF = "virtual function"

const pciDevices = "/sys/bus/pci/devices/"

// vfPatience is how long the virtual functions' driver may take to make their interfaces.
const vfPatience = 5 * time.Second

func (j *job) vf(n string) string {
	return sysfs.LinkName(j.nic.dir() + "/device/virtfn" + n)
}

// vfs returns the addresses of the NIC's virtual functions.
func (j *job) vfs() (addresses []string) {
	for _, n := range sysfs.List(j.nic.dir()+"/device", "virtfn") {
		addresses = append(addresses, j.vf(n))
	}
	return addresses
}

// vfAtHome returns ENODEV for a virtual function with no interface in this namespace.
func (j *job) vfAtHome(address string) (nl.Link, error) {
	names := sysfs.List(pciDevices+address+"/net", "")
	if len(names) == 0 {
		return nl.Link{}, unix.ENODEV
	}
	return j.home.c.LinkNamed(names[0])
}

// exploreVFs finds those in use: up at home, or given to another namespace. One
// that is supervised has a replay of its own.
func (st *stack) exploreVFs(out *found) error {
	vfs := st.vfs()
	for _, l := range st.others {
		if slices.Contains(vfs, l.Device()) {
			st.record(out, l.Link, upper{Kind: kindVF, Function: l.Device()})
		}
	}
	if st != st.home {
		return nil
	}
	for _, address := range vfs {
		switch link, err := st.vfAtHome(address); {
		case errors.Is(err, unix.ENODEV):
		case err != nil:
			return err
		case link.Flags&unix.IFF_UP != 0 && !st.Host.Supervised(link.Index()):
			st.record(out, link, upper{Kind: kindVF, Function: address})
		}
	}
	return nil
}

// assignedSection names the virtual functions whose driver makes no interface, as a virtual machine's does not.
var assignedSection = &section{
	keys: []string{"assigned/"},
	read: func(t *target, out *found) error {
		for _, address := range t.vfs() {
			if dir := pciDevices + address; pcibus.Function(dir).Assigned() {
				out.unreplayable("assigned/"+address, "a virtual function under "+sysfs.LinkName(dir+"/driver"))
			}
		}
		return nil
	},
}

// fetchVF gives a virtual function's new interface the place and name of its last.
func (st *stack) fetchVF(address, name string, index uint32) (nl.Link, error) {
	const poll = 20 * time.Millisecond
	link, err := st.vfAtHome(address)
	if st.vfsDue.IsZero() {
		st.vfsDue = time.Now().Add(vfPatience)
	}
	for errors.Is(err, unix.ENODEV) && time.Now().Before(st.vfsDue) && st.c.Err() == nil && slices.Contains(st.vfs(), address) {
		time.Sleep(poll)
		link, err = st.vfAtHome(address)
	}
	if err != nil {
		return link, fmt.Errorf("%s has no interface here: %w", address, err)
	}
	if st == st.home {
		sysfs.AwaitUdev(st.c.Context(), link.Index())
	}
	if err := moveHere(st.home.c, link.Index(), name, index); err != nil {
		return link, err
	}
	return st.c.LinkNamed(name)
}

// bringsBack reports whether the replay has a virtual function's interface.
func (j *job) bringsBack(address string) bool {
	for _, settings := range j.plan {
		if u, _ := decode[upper](settings[keyLink]); u.Function == address {
			return true
		}
	}
	return false
}
