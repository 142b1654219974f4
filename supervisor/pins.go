package supervisor

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/internal/base/keyname"
	"github.com/nicwarden/nicwarden/nic"
)

// know takes a NIC's properties, by which alone the Policy's pins can be read.
func (m *machine) know(properties map[string]nic.Property) {
	m.properties = properties
	if properties != nil {
		m.firmware, m.firmwareRead = m.dev.raw.Info().Firmware, true
	}
	if len(m.policy.Pins) == 0 || properties == nil {
		return
	}
	was := m.badPins
	pins := keyname.Expand(m.policy.Pins, slices.AppendSeq(m.settable(), maps.Keys(m.configured)))
	configured, err := parsePins(pins, properties, m.id.Name)
	for key, value := range m.configured {
		if _, shown := properties[key]; !shown { // Without a link, drivers hide some.
			configured[key] = value
		}
	}
	m.configured, m.badPins = configured, ""
	if len(configured) < len(pins) {
		m.badPins = err.Error()
	}
	if m.badPins != was && m.badPins != "" {
		m.log().Error("some configured pins are ignored", "error", err)
	}
}

// settable returns the keys for which one of ethtool's names may stand in a change.
func (p *profile) settable() (keys []string) {
	for key, property := range p.properties {
		if property.Access == nic.ReadWrite {
			keys = append(keys, key)
		}
	}
	return keys
}

// parsePins returns the canonical form of those values that the NIC can take,
// and what is wrong with the others.
func parsePins(typed map[string]string, properties map[string]nic.Property, name string) (map[string]string, error) {
	values := map[string]string{}
	var problems []string
	for _, key := range slices.Sorted(maps.Keys(typed)) {
		p, ok := properties[key]
		switch value, err := p.Parse(typed[key]); {
		case !ok:
			problems = append(problems, fmt.Sprintf("%s has no setting %q that can be set; 'nicwarden get %[1]s --all' lists them", name, key))
		case err != nil:
			problems = append(problems, fmt.Sprintf("%s: %v", key, err))
		default:
			values[key] = value
		}
	}
	if problems != nil {
		return values, errors.New(strings.Join(problems, "; "))
	}
	return values, nil
}

// CheckPins says what is wrong with pins for a NIC, as far as is known of it.
func (s *Supervisor) CheckPins(name string, pins map[string]string) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	if v, _ := m.board.read(); v.properties != nil {
		_, err = parsePins(keyname.Expand(pins, v.settable()), v.properties, v.id.Name)
	}
	return err
}

// unconfigured refuses keys that the Policy pins.
func (p *profile) unconfigured(keys []string) error {
	for _, key := range keys {
		if _, ok := p.configured[key]; ok {
			return fmt.Errorf("%s is pinned in the config file; change it there and reload; %w", key, ErrInvalid)
		}
	}
	return nil
}
