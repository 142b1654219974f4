package settings

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/nic"
)

const keyLink = "link"

func upperPrefix(name string) string  { return "upper/" + name + "/" }
func spacePrefix(label string) string { return "netns/" + label + "/" }

// A place is what the start of a key names, as in netns/box/upper/eth0/mtu.
type place struct {
	space string // the prefix of a namespace; "" at home
	link  string // of an interface in that; "" for the NIC
}

// wholeStack stands for the interface of what may refer to several.
const wholeStack = "*"

// cutName splits "word/NAME/" off a key.
func cutName(key string, words ...string) (prefix, rest string) {
	word, rest, _ := strings.Cut(key, "/")
	if _, rest, ok := strings.Cut(rest, "/"); ok && slices.Contains(words, word) {
		return key[:len(key)-len(rest)], rest
	}
	return "", key
}

func splitKey(key string) (p place, rest string) {
	p.space, rest = cutName(key, "netns")
	p.link, rest = cutName(rest, "upper", "master")
	if p.link == "" && slices.ContainsFunc(perStack, func(s *section) bool { return s.owns(rest) }) {
		p.link = wholeStack
	}
	return p, rest
}

func (p place) prefix() string { return p.space + strings.TrimPrefix(p.link, wholeStack) }

// nameIn returns the NAME of a prefix.
func nameIn(prefix string) string {
	_, name, _ := strings.Cut(strings.TrimSuffix(prefix, "/"), "/")
	return name
}

// A plan is settings by their place, under the rest of their keys.
type plan map[place]nic.Settings

func planOf(all nic.Settings) plan {
	parts := plan{}
	for key, s := range all {
		p, rest := splitKey(key)
		if parts[p] == nil {
			parts[p] = nic.Settings{}
		}
		parts[p][rest] = s
	}
	return parts
}

// uppers returns those to create in a namespace, each after its lower.
func (pl plan) uppers(space string) []place {
	all := slices.DeleteFunc(slices.Collect(maps.Keys(pl)), func(p place) bool {
		s, ok := pl[p][keyLink]
		return p.space != space || !strings.HasPrefix(p.link, "upper/") || !ok || s.Unreplayable
	})
	slices.SortFunc(all, func(a, b place) int { return cmp.Compare(pl[a][keyLink].Order, pl[b][keyLink].Order) })
	return all
}

// spaces returns the other namespaces, by prefix, with their cookies.
func (pl plan) spaces() map[string]uint64 {
	cookies := map[string]uint64{}
	for p, settings := range pl {
		if s, ok := settings[keyLink]; ok && p.space != "" {
			var o origin
			_ = json.Unmarshal(s.Recipe, &o) // No namespace has cookie 0.
			cookies[p.space] = o.Cookie
		}
	}
	return cookies
}

func encode[T any](v T) []byte {
	b, _ := json.Marshal(v) // Plain structs cannot fail.
	return b
}

func decode[T any](s nic.Setting) (T, error) {
	var v T
	err := json.Unmarshal(s.Data, &v)
	return v, err
}
