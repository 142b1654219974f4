package settings

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/dcb"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/nft"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/programs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/tc"
)

// filtering are the sections that can keep traffic out.
var filtering = []*section{nftSection, tcSection, programSection}

// guarding adds what they need. A driver refuses some changes once it has an XDP program.
var guarding = []*section{nameSection, nftSection, tcSection, features, channels, rings, mtuSection, programSection}

// inbound reports whether a link must not come up without the setting.
func inbound(key string) bool {
	return nftSection.owns(key) && nft.Inbound(key) || tcSection.owns(key) && tc.Inbound(key) ||
		strings.HasPrefix(key, "xdp/") || strings.HasPrefix(key, "tcx/ingress/")
}

// unfiltered reports whether a section lacks such a setting, which the link had
// until this reset. One whose table has gone, or the interface that it mirrors to, does not count.
func (t *target) unfiltered(s *section) bool {
	c, _ := t.compare(s)
	return slices.ContainsFunc(c.keys, func(key string) bool {
		if _, before := t.pendingNow().missing[t.place.prefix()+key]; before || !inbound(key) || s == nftSection && nft.Lapsed(t.c.Context(), c.want[key]) {
			return false
		}
		err := s.apply(t, change{keys: []string{key}, want: c.want, have: c.have})
		return err != nil && !errors.Is(err, unix.ENODEV)
	})
}

// take adds what another package has read.
func (f *found) take(read nic.Settings, err error) error {
	maps.Copy(f.Settings, read)
	return err
}

var nftSection = &section{
	keys: []string{nft.Prefix},
	read: func(t *target, out *found) (err error) {
		if t.hooks == nil {
			var names []string
			for _, l := range t.links {
				names = append(names, l.Name)
			}
			t.hooks, err = nft.Read(t.c.Context(), names)
		}
		return out.take(t.hooks[t.Name], err)
	},
	apply: func(t *target, c change) error { return nft.Apply(t.c.Context(), t.Name, c.want, c.keys) },
}

var tcSection = &section{
	keys:  []string{"qdisc", "tc/"},
	read:  func(t *target, out *found) error { return out.take(tc.Read(t.c, t.Index(), t.stack, &t.Programs)) },
	apply: func(t *target, c change) error { return tc.Apply(t.c, t.Index(), c.want, c.keys, t.stack, &t.Programs) },
}

// redirectSection holds the filters of other interfaces that send frames to the stack's.
var redirectSection = &section{
	keys: []string{"redirect/"},
	read: func(t *target, out *found) error {
		var indexes []uint32
		for _, l := range t.links {
			indexes = append(indexes, l.Index())
		}
		return out.take(tc.ReadRedirects(t.c, indexes, t.stack))
	},
	apply: func(t *target, c change) error { return tc.ApplyRedirects(t.c, c.want, c.keys, t.stack) },
}

var programSection = &section{
	keys:  []string{"xdp/", "tcx/"},
	read:  func(t *target, out *found) error { return out.take(programs.Read(t.Link, &t.Programs)) },
	apply: func(t *target, c change) error { return programs.Apply(t.c, t.Index(), c.want, c.keys, &t.Programs) },
}

var dcbSection = &section{
	keys:     []string{dcb.Prefix},
	onDevice: true,
	read:     func(t *target, out *found) error { return out.take(dcb.Read(t.c, t.Name)) },
	apply:    func(t *target, c change) error { return dcb.Apply(t.c, t.Name, c.want, c.keys) },
}
