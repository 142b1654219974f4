package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/keyname"
	"github.com/nicwarden/nicwarden/nic"
)

// A Setting is one line of a NIC's configuration.
type Setting struct {
	NIC   string `json:"nic"`
	Key   string `json:"key"`
	Value string `json:"value"` // as last read
	// Source is "pinned", "learned", "read-only", "unsupported", or "missing"
	// if it would not come back.
	Source   string `json:"source"`
	Pinned   string `json:"pinned,omitempty"` // the value that a replay sets
	Default  string `json:"default,omitempty"`
	Possible string `json:"possible,omitempty"` // empty if it cannot be set
}

// Get returns a NIC's settings, sorted by key. If the device cannot be read at
// once, they are the ones last learned.
func (s *Supervisor) Get(ctx context.Context, name string) ([]Setting, error) {
	m, err := s.find(name)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = m.request(ctx, toRead, m.refresh)
	return s.Learned(name)
}

// Learned is Get without a fresh reading, and so costs the device nothing.
func (s *Supervisor) Learned(name string) ([]Setting, error) {
	m, err := s.find(name)
	if err != nil {
		return nil, err
	}
	v, _ := m.board.read()
	pins := v.pins()
	keys := slices.Concat(slices.Collect(maps.Keys(v.record.Learned.With(pins))),
		slices.Collect(maps.Keys(v.record.Owed)), slices.Collect(maps.Keys(v.properties)))
	slices.Sort(keys)
	var all []Setting
	for _, key := range slices.Compact(keys) {
		line := Setting{NIC: v.id.Name, Key: key, Value: v.record.Learned[key].Value, Source: "learned", Pinned: pins[key]}
		if p, ok := v.properties[key]; ok {
			line.Default, line.Possible = p.Default, p.Possible()
			if p.Access != nic.ReadWrite {
				line.Value, line.Source = p.Value, p.Access.String()
			}
		}
		if _, ok := v.record.Owed[key]; ok {
			line.Source = "missing"
		} else if line.Pinned != "" {
			line.Source = "pinned"
		}
		all = append(all, line)
	}
	return all, nil
}

// Set changes settings and pins them: all of them, or none. Here, in Unset and
// in a Policy's Pins, a key may be ethtool's name for it, such as tso.
func (s *Supervisor) Set(ctx context.Context, name string, values map[string]string) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	return m.request(ctx, toWrite, func(ctx context.Context) error { return m.set(ctx, values) })
}

func (m *machine) set(ctx context.Context, typed map[string]string) error {
	if err := m.mayWrite(ctx); err != nil { // Nor should it be learned from.
		return m.unfit(err)
	}
	if err := m.refresh(ctx); err != nil {
		return err
	}
	typed = keyname.Expand(typed, m.settable())
	if err := m.unconfigured(slices.Collect(maps.Keys(typed))); err != nil {
		return err
	}
	values, err := m.parse(typed, m.id.Name)
	if err != nil {
		return fmt.Errorf("%w; %w", err, ErrInvalid)
	}
	if err := m.change(ctx, values); err != nil {
		return err
	}
	pinned := maps.Clone(values)
	for key, value := range m.record.Pinned {
		pinned[key] = cmp.Or(pinned[key], value)
	}
	return m.pin(ctx, pinned)
}

func (m *machine) unfit(why error) error {
	return fmt.Errorf("%s cannot be changed now (%w): %w", m.id.Name, why, ErrBusy)
}

// change gives the device new values: all of them, or none.
func (m *machine) change(ctx context.Context, values map[string]string) error {
	before := m.record.Learned
	// An earlier change may have restarted the link.
	link := m.sample.Carrier || m.link.upWithin(m.policy.LinkTimeout)
	// Twice, since a driver that is restarted as its link comes up can forget the speed.
	o, err := m.reconcile(ctx, goal{want: nic.Settings{}.With(values), rounds: 2, link: link, hurry: true})
	if !o.wrote {
		return m.unfit(err)
	}
	m.forget() // The driver may have restarted.
	if err != nil || len(o.missing) > 0 {
		why := cmp.Or(o.refused, err, errors.New("it reads back another value"))
		m.settle(ctx, before, false)
		return fmt.Errorf("%s did not take %s (%w); the old values were put back", m.id.Name, strings.Join(o.missing, ", "), why)
	}
	o.snap.Unsure = slices.DeleteFunc(o.snap.Unsure, func(key string) bool { return values[key] != "" })
	m.remember(ctx, o.snap, nic.ScopeAll)
	return nil
}

// parse checks values against the NIC's properties, and makes them canonical.
func (p *profile) parse(typed map[string]string, name string) (map[string]string, error) {
	values, err := parsePins(typed, p.properties, name)
	if err != nil {
		return nil, err
	}
	after := p.want().With(values)
	for key := range (nic.Settings{}).With(p.pins()).With(values) {
		needs := p.properties[key].Needs
		if other, value, ok := strings.Cut(needs, "="); ok && after[other].Value != value {
			if _, given := values[key]; given {
				return nil, fmt.Errorf("%s works only with %s; set both together", key, needs)
			}
			return nil, fmt.Errorf("%s is pinned and works only with %s; unset it first", key, needs)
		}
	}
	return values, nil
}

func (m *machine) pin(ctx context.Context, pinned map[string]string) error {
	m.record.Pinned = pinned
	m.save()
	return m.sync(ctx)
}

// sync waits for an operator's change to reach the disk.
func (m *machine) sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, m.dev.timeout)
	defer cancel()
	if err := m.sup.cfg.Store.Sync(ctx); err != nil {
		return fmt.Errorf("the change is in force, but will not survive a restart until it can be stored: %w", err)
	}
	return nil
}

// keysFor puts keys in the place of ethtool's names for them.
func (p *profile) keysFor(names []string) (keys []string) {
	known := slices.AppendSeq(p.settable(), maps.Keys(p.want()))
	for _, name := range names {
		found := keyname.Resolve(name, known)
		if found == nil {
			found = []string{name}
		}
		keys = append(keys, found...)
	}
	return keys
}

// Unset unpins settings, which keep their values, and gives up missing
// ones. The start of a key, up to a slash, stands for all missing ones that have it.
func (s *Supervisor) Unset(ctx context.Context, name string, keys []string) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	return m.request(ctx, toUnpin, func(ctx context.Context) error {
		keys := m.keysFor(keys)
		if err := m.unconfigured(keys); err != nil {
			return err
		}
		pinned, missing := maps.Clone(m.record.Pinned), maps.Clone(m.record.Owed)
		for _, key := range keys {
			_, known := m.want()[key]
			stillMissing := len(missing)
			// What an interface had goes with it.
			within := strings.TrimSuffix(strings.TrimSuffix(key, "/link"), "/") + "/"
			maps.DeleteFunc(missing, func(other string, _ nic.Setting) bool { return strings.HasPrefix(other, within) })
			if _, settable := m.properties[key]; !known && !settable && len(missing) == stillMissing {
				return fmt.Errorf("%s has no setting %q; 'nicwarden get %[1]s --all' lists them; %[3]w", m.id.Name, key, ErrInvalid)
			}
			delete(pinned, key)
			delete(missing, key)
		}
		m.record.Owed = missing
		m.tellMissing(ctx)
		return m.pin(ctx, pinned)
	})
}
