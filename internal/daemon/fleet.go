package daemon

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A fleet shows the supervised NICs to the fault manager.
type fleet struct{ *daemon }

func (f fleet) NICs() (nics []fma.NIC) {
	for _, v := range f.supervisor.Vitals() {
		n := fma.NIC{Name: v.Name, Address: v.Address, MAC: v.MAC, Armed: !v.Observe, Stranded: v.Stranded, Retired: v.Retired, Settling: v.Settling,
			Works: !v.Paused && v.Link == "up" && (v.Service == supervisor.OK || v.Service == supervisor.Degraded)}
		n.Port, n.Gateway = kernel.Role(f.State.Get(v.Identity).Learned)
		if n.Stranded {
			n.TeamWorks = f.finder.teamWorks(v.Identity)
		}
		nics = append(nics, n)
	}
	return nics
}

// excused keeps what happens in a pause from counting against the device: no
// error is counted, and no loss or condition is timed.
func excused(e ereports.Ereport) ereports.Ereport {
	if e.Evidence[ereports.WhilePaused] != "" {
		e.Evidence = maps.Clone(e.Evidence)
		e.Evidence[ereports.Hearsay] = "true"
		delete(e.Evidence, ereports.Conditions)
	}
	return e
}

func key(n fma.NIC) string { return nic.Identity{Address: n.Address, MAC: n.MAC}.Key() }

func (f fleet) Pin(ctx context.Context, n fma.NIC, settings map[string]string) ([]string, error) {
	have, err := f.supervisor.Get(ctx, key(n))
	if err != nil {
		return nil, err
	}
	settings = maps.Clone(settings)
	maps.DeleteFunc(settings, func(key, _ string) bool {
		return !slices.ContainsFunc(have, func(s supervisor.Setting) bool { return s.Key == key && s.Possible != "" })
	})
	if len(settings) == 0 {
		return nil, errors.New("the NIC has none of its settings")
	}
	err = f.supervisor.Set(ctx, key(n), settings)
	// The fault that opens a case may not yet show as a loss of service.
	if errors.Is(err, supervisor.ErrDropMode) || errors.Is(err, supervisor.ErrBusy) {
		err = fma.ErrBusy
	}
	return slices.Sorted(maps.Keys(settings)), err
}

func (f fleet) Retire(n fma.NIC, retire bool) {
	_ = f.supervisor.Retire(key(n), retire) // It may have left meanwhile.
}
