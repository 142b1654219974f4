package settings

import (
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/gate"
)

// wholeQdiscs are complete without classes, and take back what they dump.
var wholeQdiscs = []string{"mq", "noqueue", "pfifo_fast", "pfifo", "bfifo", "pfifo_head_drop", "prio",
	"fq", "fq_codel", "codel", "sfq", "tbf", "cake", "netem"}

// codelTimes are the options that CoDel rounds down on the way in and again on
// the way out, so that each replay would take off a microsecond.
var codelTimes = map[string][]uint16{"fq_codel": {1, 3, 7}, "codel": {1, 3, 5}}

type qdisc struct {
	Kind    string `json:"kind"`
	Handle  uint32 `json:"handle"`
	Options []byte `json:"options"`
}

var qdiscSection = &section{
	keys: []string{"qdisc", "tc."},
	read: func(t *target, out *found) error {
		all, err := t.c.Qdiscs(t.Index())
		for _, m := range all {
			switch kind := m.Attrs.Text(nl.TCAKind); {
			case m.Handle() == 0: // A default, which comes back by itself.
			case m.Parent() == nl.TCClsact:
				if gate.HasFilters(t.c, t.Index(), nl.TCIngress, nl.TCEgress) {
					out.unreplayable("tc.filters", "filters on "+kind)
				}
			case m.Parent() != nl.TCRoot:
				out.unreplayable("tc.children", "qdiscs below the root")
			case !slices.Contains(wholeQdiscs, kind):
				out.unreplayable("tc.root", kind+" and its classes")
			default:
				out.Settings["qdisc"] = nic.Setting{
					Value: fmt.Sprintf("%s %x:", kind, m.Handle()>>16), Data: encode(qdisc{kind, m.Handle(), m.Attrs.Bytes(nl.TCAOptions)}),
				}
				if gate.HasFilters(t.c, t.Index(), m.Handle()) {
					out.unreplayable("tc.root_filters", "filters on "+kind)
				}
			}
		}
		return err
	},
	apply: func(t *target, c change) error {
		return c.each(func(_ string, s nic.Setting) error {
			q, err := decode[qdisc](s)
			if err != nil {
				return err
			}
			m := nl.TCMessage(t.Index(), q.Handle, nl.TCRoot, 0, nl.Text(nl.TCAKind, q.Kind))
			if len(q.Options) > 0 {
				m.Attrs = append(m.Attrs, nl.Raw(nl.TCAOptions, q.options()))
			}
			return t.c.Do(unix.RTM_NEWQDISC, netlink.Create|netlink.Replace, m)
		})
	},
}

func (q qdisc) options() []byte {
	times, ok := codelTimes[q.Kind]
	if !ok {
		return q.Options
	}
	options := nl.Parse(q.Options)
	for i, a := range options {
		if slices.Contains(times, nl.Type(a)) {
			options[i] = nl.U32(a.Type, nl.Word(a.Data, 0)+1)
		}
	}
	return options.Encode()
}

// programSection names BPF programs. Their owners hold the only handles to them.
var programSection = &section{
	keys: []string{"xdp", "tcx"},
	read: func(t *target, out *found) error {
		if t.HasXDP() {
			out.unreplayable("xdp", "an XDP program")
		}
		if gate.HasPrograms(t.Index()) {
			out.unreplayable("tcx", "tcx programs")
		}
		return nil
	},
}
