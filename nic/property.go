package nic

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
)

// Kind is the form of a property's values.
type Kind int

// The kinds. Lists are separated by commas, and "none" is the empty list.
const (
	Number        Kind = iota // from Min to Max
	Choice                    // one of Choices
	ChoiceList                // some of Choices, at least one
	Unicast                   // a MAC address
	UnicastList               // MAC addresses
	MulticastList             // MAC addresses
)

// Access says whether a property can be set.
type Access int

// The kinds of access. Only a ReadWrite property has a Setting.
const (
	ReadWrite   Access = iota
	ReadOnly           // the device reports it
	Unsupported        // other devices have it
)

func (a Access) String() string { return [...]string{"read-write", "read-only", "unsupported"}[a] }

// ErrReadOnly is returned by Parse for a ReadOnly property. For an Unsupported
// one it returns errors.ErrUnsupported.
var ErrReadOnly = errors.New("it is read-only")

// maxValue bounds the text of a value, in bytes.
const maxValue = 4096

// A Property describes a setting that an operator may pin.
type Property struct {
	Kind     Kind
	Min, Max uint64
	Choices  []string
	Default  string // empty if unknown
	// Needs is a "key=value" without which the property has no effect.
	Needs  string
	Access Access
	Value  string // of a ReadOnly property
}

// Switch returns a property that is "on" or "off".
func Switch(byDefault string) Property {
	return Property{Kind: Choice, Choices: []string{"on", "off"}, Default: byDefault}
}

// JoinList returns the canonical form of a list value.
func JoinList(items []string) string {
	if len(items) == 0 {
		return "none"
	}
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(items))), ",")
}

// SplitList is the inverse of JoinList.
func SplitList(value string) []string {
	if value == "none" || value == "" {
		return nil
	}
	return strings.Split(value, ",")
}

// Possible describes the valid values, and is empty if there are none.
func (p Property) Possible() string {
	if p.Access != ReadWrite {
		return ""
	}
	switch p.Kind {
	case Number:
		return fmt.Sprintf("%d-%d", p.Min, p.Max)
	case Choice:
		return strings.Join(p.Choices, "|")
	case ChoiceList:
		return "some of " + strings.Join(p.Choices, ",")
	case Unicast:
		return "a unicast MAC"
	case UnicastList:
		return "unicast MACs|none"
	default:
		return "multicast MACs|none"
	}
}

// Parse returns the canonical form of a value that a person typed.
func (p Property) Parse(text string) (string, error) {
	switch {
	case p.Access == ReadOnly:
		return "", ErrReadOnly
	case p.Access == Unsupported:
		return "", fmt.Errorf("%w on this device", errors.ErrUnsupported)
	case len(text) > maxValue:
		return "", fmt.Errorf("the value is longer than %d bytes", maxValue)
	}
	items := []string{text}
	if p.Kind == ChoiceList || p.Kind == UnicastList || p.Kind == MulticastList {
		if p.Kind != ChoiceList && strings.EqualFold(strings.TrimSpace(text), "none") {
			return JoinList(nil), nil
		}
		items = strings.Split(text, ",")
	}
	for i, item := range items {
		var ok bool
		items[i], ok = p.parseItem(strings.TrimSpace(item))
		if !ok {
			return "", fmt.Errorf("%q is not valid; use %s", item, p.Possible())
		}
	}
	return JoinList(items), nil
}

func (p Property) parseItem(item string) (string, bool) {
	switch p.Kind {
	case Number:
		n, err := strconv.ParseUint(item, 10, 64)
		return strconv.FormatUint(n, 10), err == nil && p.Min <= n && n <= p.Max
	case Choice, ChoiceList:
		i := slices.IndexFunc(p.Choices, func(c string) bool { return strings.EqualFold(c, item) })
		if i < 0 {
			return "", false
		}
		return p.Choices[i], true
	default:
		mac, err := net.ParseMAC(item)
		if err != nil || len(mac) != 6 || [6]byte(mac) == [6]byte{} {
			return "", false
		}
		return mac.String(), (mac[0]&1 == 1) == (p.Kind == MulticastList)
	}
}
