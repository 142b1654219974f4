package nic

import (
	"bytes"
	"maps"
	"slices"
	"time"
)

// Keys whose meaning the supervisor relies on.
const (
	KeyAdmin     = "admin" // "up" or "down"
	KeyName      = "name"
	KeyMTU       = "mtu"
	KeyAutoneg   = "autoneg" // "on" or "off"
	KeyAdvertise = "advertise"
)

// Settings is a device's configuration, by key.
type Settings map[string]Setting

// A Setting is one thing that a reset can lose: a value, an address, a route.
type Setting struct {
	Value string `json:"value"`
	// Data is whatever else the back end needs to set it again.
	Data []byte `json:"data,omitempty"`
	// Recipe is like Data, for what need not read back the same.
	Recipe []byte `json:"recipe,omitempty"`
	// Owner names the running program that manages it, and so is to bring it back.
	Owner string `json:"owner,omitempty"`
	// Order ranks settings of one kind, where the order of creation matters.
	Order int `json:"order,omitempty"`
	// Deprecates and Expires end its lifetimes; zero means never.
	Deprecates time.Time `json:"deprecates,omitzero"`
	Expires    time.Time `json:"expires,omitzero"`
	// OnDevice marks a setting that ScopeHost does not read.
	OnDevice bool `json:"on_device,omitempty"`
	// Unreplayable marks something that the back end can see but not put back.
	Unreplayable bool `json:"unreplayable,omitempty"`
}

// Equal compares Value and Data. The rest can drift without anyone's doing.
func (s Setting) Equal(o Setting) bool {
	return s.Value == o.Value && bytes.Equal(s.Data, o.Data)
}

// Missing returns, sorted, the keys that have lacks or holds with another
// value. What has expired, or is about to, is not missed.
func (s Settings) Missing(have Settings) []string {
	var keys []string
	for key, want := range s {
		if !want.Expires.IsZero() && time.Until(want.Expires) < time.Second {
			continue
		}
		if got, ok := have[key]; !ok || !got.Equal(want) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// With returns a copy of s in which values take precedence.
func (s Settings) With(values map[string]string) Settings {
	merged := make(Settings, len(s)+len(values))
	maps.Copy(merged, s)
	for key, value := range values {
		merged[key] = Setting{Value: value, OnDevice: s[key].OnDevice}
	}
	return merged
}

// Scope says which settings to read.
type Scope int

// The scopes.
const (
	ScopeAll  Scope = iota
	ScopeHost       // those that can be read without asking the device
)

// A Snapshot is what Device.Settings read.
type Snapshot struct {
	Settings Settings
	// Unsure lists settings that a driver may misreport while there is no link.
	Unsure []string
	// Properties describes the settings that an operator may pin, by key.
	Properties map[string]Property
}
