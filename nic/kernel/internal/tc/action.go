package tc

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// From linux/pkt_cls.h, linux/rtnetlink.h and linux/tc_act.
const (
	actTable = 1 // in a message about actions

	actKind    = 1
	actOptions = 2
	actIndex   = 3
	actCookie  = 6
	actFlags   = 7
	actHWStats = 8

	mirredParms   = 2
	mirredBlock   = 4
	mirredIfindex = 6 // in words

	policeParms   = 1
	policeRate    = 2
	policePeak    = 3
	policeAverage = 4
)

// programAttrs are the attributes by which an eBPF program is given and dumped.
type programAttrs struct{ fd, tag, id uint16 }

// An actionKind says where an action keeps what is not configuration.
type actionKind struct {
	parms    []uint16 // a struct that starts with the index
	counters []uint16 // with times and padding
	refcnt   int      // the word of parms that bindcnt follows
	program  programAttrs
}

// usual is an action whose parameters start with tc_gen.
func usual(parms uint16, counters ...uint16) actionKind {
	return actionKind{parms: []uint16{parms}, counters: counters, refcnt: 3}
}

var actionKinds = map[string]actionKind{
	"bpf":        {parms: []uint16{2}, counters: []uint16{1, 7}, refcnt: 3, program: programAttrs{fd: 5, tag: 8, id: 9}},
	"pedit":      {parms: []uint16{2, 4}, counters: []uint16{1, 3}, refcnt: 3},
	"police":     {parms: []uint16{policeParms}, counters: []uint16{6, 7}, refcnt: 11},
	"connmark":   usual(1, 2, 3),
	"csum":       usual(1, 2, 3),
	"ct":         usual(1, 2, 15),
	"ctinfo":     usual(3, 1, 2, 8, 9, 10),
	"gact":       usual(2, 1, 4),
	"gate":       usual(2, 1, 3),
	"ife":        usual(1, 2, 7),
	"mirred":     usual(mirredParms, 1, 3),
	"mpls":       usual(2, 1, 3),
	"nat":        usual(1, 2, 3),
	"sample":     usual(2, 1, 6),
	"simple":     usual(2, 1, 4),
	"skbedit":    usual(2, 1, 6),
	"skbmod":     usual(2, 1, 6),
	"tunnel_key": usual(2, 1, 8),
	"vlan":       usual(2, 1, 5),
}

// An action is the configuration of one of a filter's actions.
type action struct {
	Kind    string `json:"kind"`
	Options []byte `json:"options"`
	Attrs   []byte `json:"attrs,omitempty"` // its cookie and flags
	// Bare marks a policer in the old form, outside the list of actions.
	Bare bool `json:"bare,omitempty"`
	// To names a mirred's interface, as nl.Names does.
	To *string `json:"to,omitempty"`
}

// A binding says which of the kernel's actions a filter used.
type binding struct {
	Index  uint32 `json:"index"`
	Shared bool   `json:"shared,omitempty"` // something else used it too
}

func (a action) String() string {
	if a.To == nil {
		return a.Kind
	}
	return a.Kind + " to " + cmp.Or(*a.To, "the NIC")
}

// readActions adds to e a dumped list of actions, or a bare policer.
func (s session) readActions(e *entry, list nl.Attrs, police []byte) error {
	if police != nil {
		return s.readAction(e, action{Kind: "police", Options: police, Bare: true})
	}
	for _, item := range list {
		attrs := nl.Parse(item.Data)
		a := action{Kind: attrs.Text(actKind), Options: attrs.Bytes(actOptions), Attrs: attrs.Only(actCookie, actFlags, actHWStats).Encode()}
		if err := s.readAction(e, a); err != nil {
			return err
		}
	}
	return nil
}

func (s session) readAction(e *entry, a action) error {
	kind, known := actionKinds[a.Kind]
	options := nl.Parse(a.Options).Without(kind.counters...)
	var b binding
	for _, t := range kind.parms {
		edit(options, t, func(parms []byte) {
			b = binding{nl.Word(parms, 0), nl.Word(parms, kind.refcnt) > 1}
			for _, word := range []int{0, kind.refcnt, kind.refcnt + 1} {
				setWord(parms, word, 0)
			}
		})
	}
	switch {
	case !known:
		e.flaw = "with an action of the unknown kind " + a.Kind
	case a.Kind == "police" && options.Has(policeAverage):
		e.flaw = "with a policer whose rate estimator the kernel does not show"
	case a.Kind == "mirred" && !options.Has(mirredBlock):
		name, err := s.nameOf(nl.Word(options.Bytes(mirredParms), mirredIfindex))
		switch {
		case errors.Is(err, unix.ENODEV):
			e.flaw = "with a mirred action whose interface is gone"
		case err != nil:
			return err
		default:
			a.To = &name
		}
		edit(options, mirredParms, func(parms []byte) { setWord(parms, mirredIfindex, 0) })
	}
	s.keepProgram(e, kind.program, options)
	a.Options = options.Encode()
	e.Actions, e.recipe.Bindings = append(e.Actions, a), append(e.recipe.Bindings, b)
	e.value += ", " + a.String()
	return nil
}

func (s session) nameOf(index uint32) (string, error) {
	if index == 0 {
		return "", unix.ENODEV
	}
	return s.names.NameOf(index)
}

// keepProgram holds the eBPF program that options refer to, if any.
func (s session) keepProgram(e *entry, p programAttrs, options nl.Attrs) {
	if p.id == 0 || !options.Has(p.id) {
		return
	}
	id := uint32(options.Uint(p.id))
	if s.holder != nil && s.holder.Keep(id) != nil {
		e.flaw = "with a BPF program that cannot be opened"
	}
	e.recipe.Programs = append(e.recipe.Programs, id)
	e.value += fmt.Sprintf(", program %d", id)
}

// withProgram gives an eBPF program by descriptor. Classic BPF is in the options already.
func (r *request) withProgram(p programAttrs, options nl.Attrs) (nl.Attrs, error) {
	if p.id == 0 || !options.Has(p.id) {
		return options, nil
	}
	program, err := r.holder.OpenTagged(uint32(options.Uint(p.id)), hex.EncodeToString(options.Bytes(p.tag)))
	if err != nil {
		return nil, err
	}
	r.open = append(r.open, program)
	return append(options.Without(p.id, p.tag), nl.U32(p.fd, uint32(program.FD()))), nil
}

func actionMessage(item netlink.Attribute) nl.Message {
	return nl.Message{Header: nl.Words(0), Attrs: nl.Attrs{nl.Nest(actTable, item)}}
}

// indexFor returns the index to ask for, so that filters that shared a policer
// share one again. Given an index in use, the kernel binds that action and
// ignores the options; so if a stranger has it by now, the kernel chooses.
func (s session) indexFor(a action, b binding) uint32 {
	m, err := s.c.Get(unix.RTM_GETACTION, actionMessage(nl.Nest(1, nl.Text(actKind, a.Kind), nl.U32(actIndex, b.Index))))
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) { // EINVAL until the kind's module is loaded
		return b.Index
	}
	var live entry
	if b.Shared && s.readActions(&live, m.Attrs.Nested(actTable), nil) == nil && len(live.Actions) == 1 &&
		reflect.DeepEqual(live.Actions[0].Options, a.Options) && reflect.DeepEqual(live.Actions[0].To, a.To) {
		return b.Index
	}
	return 0
}

// actionOptions returns what to send for an action.
func (r *request) actionOptions(a action, index uint32) (nl.Attrs, error) {
	kind, options := actionKinds[a.Kind], nl.Parse(a.Options)
	for _, t := range kind.parms {
		edit(options, t, func(parms []byte) { setWord(parms, 0, index) })
	}
	if a.To != nil {
		to, err := r.names.IndexOf(*a.To)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", a, err)
		}
		edit(options, mirredParms, func(parms []byte) { setWord(parms, mirredIfindex, to) })
	}
	if a.Kind == "police" {
		// The kernel demands rate tables and their cell sizes, but computes without them.
		const rateCellLog, peakCellLog, tableSize = 20, 32, 1024
		edit(options, policeParms, func(parms []byte) {
			if len(parms) > peakCellLog {
				parms[rateCellLog], parms[peakCellLog] = 3, 3
			}
		})
		table := make([]byte, tableSize)
		options = append(options, nl.Raw(policeRate, table), nl.Raw(policePeak, table))
	}
	return r.withProgram(kind.program, options)
}

// attribute makes an item of a list of actions, which counts from 1.
func (a action) attribute(place int, options nl.Attrs) netlink.Attribute {
	return nl.Nest(uint16(place), append(nl.Parse(a.Attrs), nl.Text(actKind, a.Kind), nl.Nest(actOptions, options...))...)
}
