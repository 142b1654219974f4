package tc

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/programs"
)

// Apply creates the missing objects, which must be sorted by Order, or changes
// them back. It goes on past a failure, and may be repeated.
func Apply(c *nl.Conn, index uint32, want nic.Settings, missing []string, names nl.Names, h *programs.Holder) error {
	s := session{c, index, names, h}
	var errs []error
	var have nic.Settings
	for _, key := range missing {
		if want[key].Unreplayable {
			continue
		}
		e, err := decode(want[key])
		// Read only once the qdiscs are back: a shared block brings its filters along.
		if err == nil && have == nil && (e.Type == unix.RTM_NEWTFILTER || e.Type == unix.RTM_NEWCHAIN) {
			have, err = Read(c, index, names, h)
		}
		if err == nil && !have[key].Equal(want[key]) {
			err = s.put(e, have[key])
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", key, err))
		}
	}
	return errors.Join(errs...)
}

// put makes an object. If it is a filter, old is what has its place now.
func (s session) put(e entry, old nic.Setting) error {
	r := request{session: s}
	defer r.close()
	m, err := r.build(e)
	if err != nil {
		return err
	}
	switch {
	case e.Type == unix.RTM_NEWQDISC && e.Parent == nl.TCClsact:
		return s.putIngress(e, m)
	case e.Type == unix.RTM_NEWTFILTER && classifiers[e.Kind].rigid:
		if stale, _ := decode(old); stale.recipe.Handle != 0 {
			e.Handle = stale.recipe.Handle
			if err := s.c.Do(unix.RTM_DELTFILTER, 0, e.message(s.index)); err != nil {
				return err
			}
		}
		s.skipTables(e)
	}
	return s.c.Do(e.Type, netlink.Create|netlink.Replace, m)
}

// putIngress makes an ingress or clsact qdisc. An interface has room for one,
// and the gate may have put a clsact there, which gives way if it is in the way.
func (s session) putIngress(e entry, m nl.Message) error {
	qdiscs, err := s.c.Qdiscs(s.index)
	if err != nil {
		return err
	}
	for _, q := range qdiscs {
		if q.Parent() != nl.TCClsact || q.Handle() == 0 {
			continue
		}
		live := qdiscEntry(q)
		if live.Kind == e.Kind && bytes.Equal(live.Attrs, e.Attrs) {
			return nil
		}
		filters, err := s.readFilters(hooks(live, nil))
		if err != nil {
			return err
		}
		if len(filters) > 0 {
			return fmt.Errorf("another %s qdisc is in its place, with filters", live.Kind)
		}
		if err := s.c.Do(unix.RTM_DELQDISC, 0, nl.TCMessage(s.index, q.Handle(), q.Parent(), 0)); err != nil {
			return err
		}
	}
	return s.c.Do(e.Type, netlink.Create|netlink.Excl, m)
}

// A request owns the descriptors that a message refers to.
type request struct {
	session
	open []*ebpf.Program
}

func (r *request) close() {
	for _, p := range r.open {
		_ = p.Close()
	}
}

func (r *request) build(e entry) (nl.Message, error) {
	m, options := e.message(r.index), e.Options
	var err error
	switch e.Type {
	case unix.RTM_NEWQDISC:
		options = qdiscOptions(e.object)
	case unix.RTM_NEWTCLASS:
	case unix.RTM_NEWTFILTER, unix.RTM_NEWCHAIN:
		options, err = r.filterOptions(e)
	default:
		err = errors.New("not a traffic-control object")
	}
	// A filter may match everything and do nothing, but must still have options.
	if len(options) > 0 || e.Type == unix.RTM_NEWTFILTER && e.Handle != 0 {
		m.Attrs = append(m.Attrs, nested(nl.TCAOptions, options))
	}
	if len(e.recipe.SizeTable) > 0 {
		m.Attrs = append(m.Attrs, sizeTable(e.recipe.SizeTable))
	}
	return m, err
}
