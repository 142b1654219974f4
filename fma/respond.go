package fma

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
)

// review does what time or the state of the NICs calls for. It returns when to
// look again, or 0 if only an ereport can change anything.
func (m *Manager) review(ctx context.Context, curing *sync.WaitGroup) time.Duration {
	m.mu.Lock()
	m.load()
	busy := !m.loaded || slices.ContainsFunc(m.cases, func(c *Case) bool { return c.State == Open || c.Retired })
	for _, s := range m.subjects {
		busy = busy || s.waits()
	}
	m.mu.Unlock()
	if !busy {
		return 0
	}
	nics := m.cfg.Host.NICs()

	m.mu.Lock()
	defer m.mu.Unlock()
	urgent := !m.loaded
	for _, s := range m.subjects {
		m.expire(s, slices.ContainsFunc(nics, func(n NIC) bool { return n.Settling && n.Address == s.Address && n.MAC == s.MAC }))
		urgent = urgent || s.waits()
	}
	for _, c := range slices.Clone(m.cases) {
		i := slices.IndexFunc(nics, func(n NIC) bool { return n.Address == c.Address && n.MAC == c.MAC })
		if i >= 0 {
			m.retire(c, nics[i], nics)
			m.applyCure(ctx, c, nics[i], curing)
		} else if other, ok := successor(c, nics); ok && c.State == Open {
			c.Retired = false
			m.close(c, Replaced, "the card is now "+other.MAC)
		}
		urgent = urgent || c.State == Open && (m.policy.Retire && c.Class == DeviceDead || m.policy.ApplyCures && c.Cure != "" && !c.cureTried)
	}
	if urgent {
		return time.Second
	}
	return time.Minute
}

// successor returns the card that has taken the place of a case's.
func successor(c *Case, nics []NIC) (NIC, bool) {
	i := slices.IndexFunc(nics, func(n NIC) bool { return n.Address == c.Address && n.MAC != "" })
	if i < 0 || c.MAC == "" || slices.ContainsFunc(nics, func(n NIC) bool { return n.MAC == c.MAC }) {
		return NIC{}, false
	}
	return nics[i], true
}

// spare reports whether the host can do without n. A bridge's port is taken to
// be needed, since nothing shows what is behind it.
func spare(n NIC, nics []NIC) bool {
	if n.Port {
		return n.TeamWorks
	}
	return slices.ContainsFunc(nics, func(o NIC) bool { return o != n && o.Works && o.Gateway })
}

// retire is decided anew at each review, so that a retired NIC is tried again
// as soon as the host has no other path.
func (m *Manager) retire(c *Case, n NIC, nics []NIC) {
	retire := m.policy.Retire && c.State == Open && c.Class == DeviceDead && n.Armed && n.Stranded && spare(n, nics)
	if retire != c.Retired || retire && !n.Retired {
		m.cfg.Host.Retire(n, retire)
	}
	if retire == c.Retired {
		return
	}
	c.Retired = retire
	m.update(c)
	if retire {
		m.tell(c, ereports.Retired, "no reset cures it and another path works, so it is no longer tried; 'nicwarden repair' ends that")
	} else {
		m.tell(c, ereports.Reinstated, "it is no longer retired")
	}
}

func (m *Manager) applyCure(ctx context.Context, c *Case, n NIC, curing *sync.WaitGroup) {
	if !m.policy.ApplyCures || c.State != Open || !n.Armed || !n.Works || c.cureTried || c.Pinned != nil {
		return
	}
	cure, known := c.cure()
	if !known {
		return
	}
	c.cureTried = true
	curing.Go(func() {
		keys, err := m.cfg.Host.Pin(ctx, n, cure.Settings)
		inService := slices.ContainsFunc(m.cfg.Host.NICs(), func(now NIC) bool { return now.Address == n.Address && now.MAC == n.MAC && now.Works })
		m.mu.Lock()
		defer m.mu.Unlock()
		switch {
		case err == nil:
			c.Pinned = keys
			m.update(c)
			m.tell(c, ereports.CureApplied, fmt.Sprintf("pinned the known cure for %s: %s", c.Driver, strings.Join(keys, ", ")))
		case inService && !errors.Is(err, ErrBusy) && ctx.Err() == nil:
			m.tell(c, ereports.CureFailed, fmt.Sprintf("the known cure for %s could not be made: %v", c.Driver, err))
		default: // It has failed again meanwhile.
			c.cureTried = false
		}
	})
}
