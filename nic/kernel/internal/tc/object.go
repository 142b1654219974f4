// Package tc reads an interface's qdiscs, classes, filters and actions, and puts
// them back.
//
// It sends the kernel what the kernel dumped, so it need not know a kind to
// replay it. Tables list the exceptions: what in a dump is not configuration,
// and what the kernel does not take back as it gave it.
package tc

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/programs"
)

// From linux/rtnetlink.h and linux/pkt_sched.h.
const (
	tcaStab         = 8
	tcaChain        = 11
	tcaIngressBlock = 13
	tcaEgressBlock  = 14

	blockIndex = 0xffffffff // in place of an interface's: the parent is a shared block
	majorMask  = 0xffff0000
)

const keyRoot = "qdisc"

// An object is a qdisc, class, chain template or filter, and a setting's Data.
// It holds only what reads back the same after a replay.
type object struct {
	Kind    string `json:"kind"`
	Handle  uint32 `json:"handle"`
	Options []byte `json:"options"`

	// The root qdisc has none of the rest, so that records of it from releases
	// that knew nothing else still compare equal.
	Type    uint16   `json:"type,omitempty"` // the request that creates it
	Parent  uint32   `json:"parent,omitempty"`
	Block   uint32   `json:"block,omitempty"` // the shared block that it is in
	Info    uint32   `json:"info,omitempty"`  // a filter's priority and protocol
	Attrs   []byte   `json:"attrs,omitempty"` // those beside the kind and the options
	Actions []action `json:"actions,omitempty"`
}

// A recipe is a setting's Recipe.
type recipe struct {
	programs.Needs
	Handle    uint32    `json:"handle,omitempty"`   // a filter's, as the kernel has it
	Skip      uint16    `json:"skip,omitempty"`     // how many u32 table numbers to pass over first
	SizeTable []byte    `json:"stab,omitempty"`     // struct tc_sizespec
	Bindings  []binding `json:"bindings,omitempty"` // one for each action
}

// A stage is a step of the dependency order.
type stage int

const (
	stageTree stage = iota // ranked by depth
	stageTemplates
	stageRootTables // ranked by number
	stageTables
	stageFilters
)

// An entry is a setting in the making.
type entry struct {
	object
	recipe recipe
	key    string
	value  string
	flaw   string // why it cannot be replayed
	stage  stage
	rank   int
}

func (e entry) setting() nic.Setting {
	s := nic.Setting{Value: e.value}
	if e.flaw == "" {
		s.Data, _ = json.Marshal(e.object) // Plain structs cannot fail.
	} else {
		s.Value, s.Unreplayable = e.Kind+" "+e.flaw, true
	}
	if r, _ := json.Marshal(e.recipe); string(r) != "{}" {
		s.Recipe = r
	}
	return s
}

func decode(s nic.Setting) (entry, error) {
	var e entry
	var err error
	if len(s.Recipe) > 0 {
		err = json.Unmarshal(s.Recipe, &e.recipe)
	}
	if err == nil && !s.Unreplayable {
		err = json.Unmarshal(s.Data, &e.object)
	}
	e.Type, e.Parent = cmp.Or(e.Type, unix.RTM_NEWQDISC), cmp.Or(e.Parent, nl.TCRoot)
	return e, err
}

// message addresses the object.
func (o object) message(index uint32) nl.Message {
	parent := o.Parent
	if o.Block != 0 {
		index, parent = blockIndex, o.Block
	}
	return nl.TCMessage(index, o.Handle, parent, o.Info, append(nl.Parse(o.Attrs), nl.Text(nl.TCAKind, o.Kind))...)
}

// Inbound reports whether a key is of something that filters received frames,
// or of the qdisc that such things hang from.
func Inbound(key string) bool {
	return slices.ContainsFunc([]string{"tc/qdisc ingress", "tc/qdisc clsact", "tc/filter ingress ", "tc/chain ingress "},
		func(prefix string) bool { return strings.HasPrefix(key, prefix) })
}

// handleName writes a handle as tc does.
func handleName(h uint32) string {
	switch {
	case h == nl.TCIngress:
		return "ingress"
	case h == nl.TCEgress:
		return "egress"
	case h&^majorMask == 0:
		return fmt.Sprintf("%x:", h>>16)
	}
	return fmt.Sprintf("%x:%x", h>>16, h&^majorMask)
}

// edit changes a copy of the payload of each attribute of one type.
func edit(attrs nl.Attrs, t uint16, change func(b []byte)) {
	for i, a := range attrs {
		if nl.Type(a) == t {
			attrs[i] = nl.Raw(a.Type, slices.Clone(a.Data))
			change(attrs[i].Data)
		}
	}
}

// setWord is the inverse of nl.Word.
func setWord(b []byte, i int, w uint32) {
	if len(b) >= 4*i+4 {
		nl.Native.PutUint32(b[4*i:], w)
	}
}

// nested sets the flag that many dumps omit and newer parsers insist on.
func nested(t uint16, b []byte) netlink.Attribute { return nl.Raw(t|netlink.Nested, b) }
