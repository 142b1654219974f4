package tc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/gate"
)

// A classifier says where a kind of filter keeps what cannot be sent back as it
// is. The numbers are attribute types from linux/pkt_cls.h; 0 is none.
type classifier struct {
	actions, police, flags uint16
	counters               []uint16 // and their padding
	program                programAttrs
	// prepends says that a new filter goes before the others of its priority.
	prepends bool
	// rigid says that a filter cannot be changed in place.
	rigid bool
}

var classifiers = map[string]classifier{
	"basic":    {actions: 3, police: 4, counters: []uint16{5, 6}, prepends: true},
	"bpf":      {actions: 1, police: 2, flags: 9, program: programAttrs{fd: 6, tag: 10, id: 11}, prepends: true},
	"cgroup":   {actions: 1, police: 2},
	"flow":     {actions: 9, police: 10},
	"flower":   {actions: 3, flags: 22, counters: []uint16{86}},
	"fw":       {actions: 4, police: 2, prepends: true},
	"matchall": {actions: 2, flags: 3, counters: []uint16{4, 5}, rigid: true},
	"route":    {actions: 6, police: 5},
	"u32":      {actions: 7, police: 6, flags: 11, counters: []uint16{9, 12}, rigid: true},
}

// From linux/pkt_cls.h.
const (
	offloadState = 1<<2 | 1<<3 // in_hw and not_in_hw

	flowerEthType     = 8
	flowerEncOpts     = 84
	flowerEncOptsMask = 85
)

// A hook is a place for filters.
type hook struct{ parent, block uint32 }

func (h hook) String() string {
	if h.block != 0 {
		return fmt.Sprintf("%s block %d", handleName(h.parent), h.block)
	}
	return handleName(h.parent)
}

func hooks(q entry, classes []entry) []hook {
	if q.Parent == nl.TCClsact {
		blocks := nl.Parse(q.Attrs)
		sides := []hook{{nl.TCIngress, uint32(blocks.Uint(tcaIngressBlock))}, {nl.TCEgress, uint32(blocks.Uint(tcaEgressBlock))}}
		if q.Kind == "ingress" || sides[0].block != 0 && sides[0].block == sides[1].block {
			return sides[:1]
		}
		return sides
	}
	all := []hook{{parent: q.Handle}}
	for _, class := range classes {
		if class.Handle != q.Handle {
			all = append(all, hook{parent: class.Handle})
		}
	}
	return all
}

// entry starts the entry of a dumped filter or chain.
func (h hook) entry(request uint16, m nl.Message) entry {
	return entry{object: object{Type: request, Kind: m.Attrs.Text(nl.TCAKind), Handle: m.Handle(), Parent: h.parent, Block: h.block,
		Info: nl.Word(m.Header, 4), Attrs: m.Attrs.Only(tcaChain).Encode(), Options: m.Attrs.Bytes(nl.TCAOptions)}}
}

// readFilters reads the filters and chain templates of one qdisc.
func (s session) readFilters(hooks []hook) ([]entry, error) {
	if len(hooks) == 2 && hooks[0].block != hooks[1].block { // A shared block numbers its u32 tables by itself.
		ingress, err := s.readFilters(hooks[:1])
		if err != nil {
			return nil, err
		}
		egress, err := s.readFilters(hooks[1:])
		return append(ingress, egress...), err
	}
	var rest, filters []entry
	for i, h := range hooks {
		request := nl.TCMessage(s.index, 0, h.parent, 0)
		dumped, err := s.c.Dump(unix.RTM_GETTFILTER, request, nil)
		if errors.Is(err, unix.EMSGSIZE) { // An fw filter without a handle ends every dump so.
			rest = append(rest, entry{object: object{Kind: "filters"}, flaw: "that the kernel cannot list",
				key: fmt.Sprintf("tc/filter %s unlisted", h), stage: stageFilters})
		} else if err != nil {
			return nil, err
		}
		for _, m := range dumped {
			// Handle 0 only heads a priority. For u32 it stands for the root table.
			if e := h.entry(unix.RTM_NEWTFILTER, m); !gate.IsFilter(m) && (e.Handle != 0 || e.Kind == "u32") {
				e.stage, e.recipe.Handle = stageFilters, e.Handle
				filters = append(filters, e)
			}
		}
		if len(dumped) == 0 && i > 0 && h.parent != nl.TCEgress { // There may be thousands of classes.
			continue
		}
		chains, err := s.c.Dump(unix.RTM_GETCHAIN, request, nil)
		if err != nil {
			return nil, err
		}
		for _, m := range chains {
			if e := h.entry(unix.RTM_NEWCHAIN, m); e.Kind != "" { // One without a template comes with its filters.
				e.key, e.value, e.stage = fmt.Sprintf("tc/chain %s %d", h, m.Attrs.Uint(tcaChain)), e.Kind+" template", stageTemplates
				rest = append(rest, e)
			}
		}
	}
	filters, err := s.untangleU32(filters)
	for i := 0; i < len(filters) && err == nil; i++ {
		if classifiers[filters[i].Kind].prepends || filters[i].stage == stageTables {
			filters[i].rank = -i
		}
		err = s.cleanFilter(&filters[i])
	}
	return append(rest, filters...), err
}

// cleanFilter names a dumped filter, and leaves of it only its configuration.
func (s session) cleanFilter(e *entry) error {
	e.key, e.value = filterKey(e.object), e.Kind
	kind, known := classifiers[e.Kind]
	if !known || len(e.Options) == 0 {
		return nil
	}
	options := nl.Parse(e.Options)
	if err := s.readActions(e, options.Nested(kind.actions), options.Bytes(kind.police)); err != nil {
		return err
	}
	s.keepProgram(e, kind.program, options)
	flags := uint32(options.Uint(kind.flags)) &^ offloadState
	options = options.Without(kind.counters...).Without(kind.actions, kind.police, kind.flags)
	if flags != 0 {
		options = append(options, nl.U32(kind.flags, flags))
	}
	e.Options = options.Encode()
	return nil
}

func filterKey(o object) string {
	key := "tc/filter " + hook{o.Parent, o.Block}.String()
	if chain := nl.Parse(o.Attrs).Uint(tcaChain); chain != 0 {
		key += fmt.Sprintf(" chain %d", chain)
	}
	key += fmt.Sprintf(" pref %d %s", o.Info>>16, o.Kind)
	switch {
	case o.Handle == 0:
		return key
	case o.Kind == "u32":
		return key + " handle " + u32Name(o.Handle)
	}
	return fmt.Sprintf("%s handle %x", key, o.Handle)
}

// filterOptions returns what to send for a filter or a template.
func (r *request) filterOptions(e entry) ([]byte, error) {
	kind := classifiers[e.Kind]
	options, err := r.withProgram(kind.program, nl.Parse(e.Options))
	if err != nil {
		return nil, err
	}
	if e.Kind == "flower" {
		options = flowerOptions(options, uint16(e.Info))
	}
	var list nl.Attrs
	for i, a := range e.Actions {
		var b binding
		if i < len(e.recipe.Bindings) {
			b = e.recipe.Bindings[i]
		}
		own, err := r.actionOptions(a, r.indexFor(a, b))
		if err != nil {
			return nil, err
		}
		if a.Bare {
			options = append(options, nl.Nest(kind.police, own...))
		} else {
			list = append(list, a.attribute(i+1, own))
		}
	}
	if len(list) > 0 {
		options = append(options, nl.Nest(kind.actions, list...))
	}
	return options.Encode(), nil
}

func flowerOptions(options nl.Attrs, protocol uint16) nl.Attrs {
	// It dumps the innermost EtherType, but ignores VLAN keys unless given the outermost.
	outer := nl.Native.AppendUint16(nil, protocol)
	if slices.Contains([]uint16{unix.ETH_P_8021Q, unix.ETH_P_8021AD}, binary.BigEndian.Uint16(outer)) {
		options = append(options.Without(flowerEthType), nl.Raw(flowerEthType, outer))
	}
	for i, a := range options {
		if t := nl.Type(a); t == flowerEncOpts || t == flowerEncOptsMask {
			inner := nl.Parse(a.Data)
			for j, option := range inner {
				inner[j] = nested(option.Type, option.Data)
			}
			options[i] = nl.Nest(t, inner...)
		}
	}
	return options
}
