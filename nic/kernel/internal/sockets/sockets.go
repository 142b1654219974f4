// Package sockets records which sockets of other processes are attached to an
// interface, and attaches them to the interface that replaces it.
//
// Unregistering an interface unbinds its packet sockets and drops their
// memberships. It also drops its IP multicast groups, but there the sockets go
// on listing what they joined. Such a stale membership refuses a second join,
// and leaving it takes a user off whatever interface has the index by then.
//
// Everything acts in the network namespace of the calling thread.
package sockets

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"unicode"

	"github.com/nicwarden/nicwarden/nic"
)

// Prefix starts every key of this package.
const Prefix = "socket/"

type kind string

const (
	kindPacket kind = "packet"
	kindXDP    kind = "xdp"
	kindGroup  kind = "group"
)

// A recipe is one socket's tie to one interface. It is stored as Setting.Recipe.
type recipe struct {
	Kind   kind   `json:"kind"`
	Holder holder `json:"holder"`
	Index  uint32 `json:"index"`
	// Bound is the interface that the socket itself is bound to, or 0 for all.
	Bound int32 `json:"bound,omitempty"`

	Protocol    uint16             `json:"protocol,omitempty"`
	Memberships []packetMembership `json:"memberships,omitempty"`

	Group  netip.Addr   `json:"group,omitzero"`
	Filter sourceFilter `json:"filter,omitzero"`
}

func recipeOf(s nic.Setting) (recipe, error) {
	var r recipe
	if err := json.Unmarshal(s.Recipe, &r); err != nil {
		return recipe{}, fmt.Errorf("unreadable record: %w", err)
	}
	return r, nil
}

// recipes returns, by key, the readable ones among this package's settings.
func recipes(settings nic.Settings) map[string]recipe {
	all := map[string]recipe{}
	for key, s := range settings {
		if !strings.HasPrefix(key, Prefix) {
			continue
		}
		if r, err := recipeOf(s); err == nil {
			all[key] = r
		}
	}
	return all
}

func (r recipe) key() string {
	what, who := string(r.Kind), "an unknown process"
	if r.Kind == kindGroup {
		what = r.Group.String()
	}
	if r.Holder.PID != 0 {
		who = fmt.Sprintf("%s[%d]", r.Holder.Name, r.Holder.PID)
	}
	if r.Holder.Inode != 0 {
		who += fmt.Sprintf(" %d", r.Holder.Inode)
	}
	return Prefix + what + " of " + who
}

// setting leaves indexes out of the value, since a reset may change them.
func (r recipe) setting(replayable bool) nic.Setting {
	value := "joined"
	switch r.Kind {
	case kindXDP:
		value = "bound"
	case kindPacket:
		value = fmt.Sprintf("protocol 0x%04x", r.Protocol)
		for _, m := range r.Memberships {
			value += ", " + m.String()
		}
	}
	encoded, _ := json.Marshal(r) // No field can fail.
	return nic.Setting{Value: value, Recipe: encoded, Unreplayable: !replayable}
}

// printable tames a name that a process chose. A slash would nest the key.
func printable(name string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) || r == unicode.ReplacementChar || r == '/' {
			return '?'
		}
		return r
	}, name)
}
