package settings

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/failpoint"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/netns"
)

var errUnfiltered = errors.New("it stays down, since what filters its traffic would not come back")

func (k *Keeper) beginApplying(c *nl.Conn, index uint32, want nic.Settings) (*job, error) {
	j, err := k.begin(c, index)
	if err != nil {
		return nil, err
	}
	j.plan, j.fresh = planOf(want), IsFresh(j.nic.Name, want)
	_, j.replaying = want[nic.KeyName]
	if j.replaying {
		k.notePending(want, false)
	}
	if !k.looked.Load() {
		k.Host.Managers.Look(c.Context(), nil) // For the addresses that float.
	}
	return j, nil
}

// Guard puts a new interface's filtering in place, and makes its uppers. It comes
// before udev has finished, after which a manager may bring up any of
// them. What fails here is tried again by Apply.
func (k *Keeper) Guard(c *nl.Conn, index uint32, want nic.Settings, dropping bool) {
	j, err := k.beginApplying(c, index, want)
	if err != nil {
		return
	}
	j.dropping = dropping
	_ = j.nic.applyAll([]*section{eswitchSection}) // A later change of mode would undo the rest.
	// A virtual function comes only once the NIC is up.
	uppers := slices.DeleteFunc(j.plan.uppers(""), func(p place) bool { return j.plan[p][keyLink].Value == kindVF })
	if slices.ContainsFunc(slices.Collect(maps.Keys(j.plan[place{}])), inbound) {
		_ = j.nic.applyAll(guarding)
	}
	if len(uppers) > 0 {
		_ = j.nic.applyAll(inherited)
	}
	for _, p := range uppers {
		if t, err := j.home.create(p); err == nil {
			_ = t.applyAll(beforeUp)
		}
	}
	failpoint.At("guarded")
}

// Apply makes the interface with the given index hold want. With rejoin unset
// it stays out of its bond.
func (k *Keeper) Apply(c *nl.Conn, index uint32, want nic.Settings, rejoin bool) error {
	j, err := k.beginApplying(c, index, want)
	if err != nil {
		return err
	}
	j.rejoin = rejoin
	if j.replaying {
		j.expectRoutes()
	}
	errs := []error{j.nic.applyAll(perLink)}
	failpoint.At("half-applied")
	errs = append(errs, j.home.applyRest())
	for space, cookie := range j.plan.spaces() {
		if err := j.visit(space, cookie, (*stack).applyRest); !errors.Is(err, netns.ErrGone) {
			errs = append(errs, wrap("in network namespace "+nameIn(space), err))
		}
	}
	j.vfsBack = true
	return errors.Join(append(errs, j.nic.applyAll([]*section{vfSection}), c.Err())...)
}

// applyRest does all of a stack but the NIC.
func (st *stack) applyRest() error {
	var errs []error
	for _, p := range st.plan.uppers(st.space) {
		t, err := st.create(p)
		if err == nil {
			err = t.applyAll(perLink)
		}
		errs = append(errs, wrap(nameIn(p.link), err))
	}
	errs = append(errs, st.findMasters())
	for _, t := range st.masters {
		errs = append(errs, wrap(t.Name, t.applyAll(perMaster)))
	}
	if len(st.links) > 0 {
		errs = append(errs, st.whole().applyAll(perStack))
	}
	return errors.Join(errs...)
}

func wrap(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}

func (t *target) applyAll(sections []*section) error {
	var errs []error
	unfiltered := false
	for _, s := range sections {
		// A bond brings its members up. The NIC is up only if someone has overruled this, a VLAN with its lower.
		if unfiltered && (s == masterSection || s == adminSection) && t.fresh && (!t.isUp() || t != t.nic) {
			if s == adminSection {
				errs = append(errs, errUnfiltered, t.c.SetFlag(t.Index(), unix.IFF_UP, false))
			}
			continue
		}
		c, err := t.compare(s)
		if err == nil && len(c.keys) > 0 {
			err = errors.Join(s.apply(t, c), t.refresh())
		}
		unfiltered = unfiltered || err != nil && slices.Contains(filtering, s) && t.unfiltered(s)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// compare returns what a section has to do. If it cannot be read, that is all.
func (t *target) compare(s *section) (change, error) {
	c := change{want: nic.Settings{}, have: newFound()}
	for key, setting := range t.plan[t.place] {
		if s.owns(key) && !setting.Unreplayable {
			c.want[key] = setting
		}
	}
	if len(c.want) == 0 || s.apply == nil || t.c.Err() != nil {
		return c, nil //nolint:nilerr // Apply reports a deadline once, not for each section.
	}
	t.hooks, t.sockets = nil, nil
	err := s.read(t, c.have)
	c.keys = c.want.Missing(c.have.Settings)
	slices.SortStableFunc(c.keys, func(a, b string) int { return cmp.Compare(c.want[a].Order, c.want[b].Order) })
	return c, wrap(s.keys[0], err)
}
