package tc

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/programs"
)

// From linux/pkt_sched.h.
const (
	htbParms = 1 // struct tc_htb_opt
	htbLevel = 9 // in words
	htbInit  = 2 // struct tc_htb_glob

	htbVersion    = 0 // in words
	htbDirectPkts = 4

	sfqLimit        = 2 // in words of struct tc_sfq_qopt
	sfqFlows        = 4
	sfqDefaultLimit = 127

	stabBase = 1
	stabData = 2
)

var (
	// classful qdiscs have classes that someone creates. The others' come with the qdisc.
	classful = []string{"htb", "hfsc", "drr", "qfq"}
	// secretive qdiscs are made from a table that they do not dump.
	secretive = []string{"red", "gred", "choke"}
	// codelTimes are the options that CoDel rounds down on the way in and again on
	// the way out, so that each replay would take off a microsecond.
	codelTimes = map[string][]uint16{"fq_codel": {1, 3, 7}, "codel": {1, 3, 5}}
)

// A session is one operation on one interface.
type session struct {
	c      *nl.Conn
	index  uint32
	names  nl.Names
	holder *programs.Holder // nil for an interface that stays, and so keeps its programs
}

// Read returns an interface's traffic control, one setting for each object, and
// keeps the BPF programs that it uses in h.
func Read(c *nl.Conn, index uint32, names nl.Names, h *programs.Holder) (nic.Settings, error) {
	entries, err := session{c, index, names, h}.read()
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.stage, b.stage), cmp.Compare(a.rank, b.rank))
	})
	out := make(nic.Settings, len(entries))
	for i, e := range entries {
		s := e.setting()
		s.Order = i
		out[e.key] = s
	}
	return out, nil
}

func (s session) read() ([]entry, error) {
	qdiscs, err := s.c.Qdiscs(s.index)
	if err != nil {
		return nil, err
	}
	return s.readQdiscs(qdiscs)
}

func (s session) readQdiscs(qdiscs []nl.Message) ([]entry, error) {
	var all []entry
	for _, m := range qdiscs {
		// A default comes back by itself, and the kernel lets no qdisc be put below one.
		if m.Handle() == 0 {
			continue
		}
		q := qdiscEntry(m)
		classes, err := s.readClasses(q)
		if err != nil {
			return nil, err
		}
		filters, err := s.readFilters(hooks(q, classes))
		if err != nil {
			return nil, err
		}
		// An empty clsact may be the gate's, which comes and goes.
		if q.Kind != "clsact" || len(filters) > 0 || len(q.Attrs) > 0 {
			all = append(append(append(all, q), classes...), filters...)
		}
	}
	rankByDepth(all)
	return all, nil
}

func qdiscEntry(m nl.Message) entry {
	e := entry{object: object{Kind: m.Attrs.Text(nl.TCAKind), Handle: m.Handle(), Options: m.Attrs.Bytes(nl.TCAOptions)}}
	e.value = e.Kind + " " + handleName(e.Handle)
	e.recipe.SizeTable = m.Attrs.Nested(tcaStab).Bytes(stabBase)
	switch m.Parent() {
	case nl.TCRoot:
		e.key = keyRoot
	case nl.TCClsact:
		e.key, e.Parent = "tc/qdisc "+e.Kind, m.Parent()
		e.Attrs = m.Attrs.Only(tcaIngressBlock, tcaEgressBlock).Encode()
	default:
		e.key, e.Parent = fmt.Sprintf("tc/qdisc %s parent %s", handleName(e.Handle), handleName(m.Parent())), m.Parent()
	}
	if e.Kind == "htb" {
		options := nl.Parse(e.Options)
		edit(options, htbInit, func(b []byte) {
			setWord(b, htbVersion, 3) // It dumps a minor version too, and takes only the major.
			setWord(b, htbDirectPkts, 0)
		})
		e.Options = options.Encode()
	}
	if slices.Contains(secretive, e.Kind) {
		e.flaw = "with an idle-time table that the kernel does not show"
	}
	return e
}

func (s session) readClasses(q entry) ([]entry, error) {
	if !slices.Contains(classful, q.Kind) {
		return nil, nil
	}
	dumped, err := s.c.Dump(unix.RTM_GETTCLASS, nl.TCMessage(s.index, 0, q.Handle, 0), nil)
	var classes []entry
	for _, m := range dumped {
		options := m.Attrs.Nested(nl.TCAOptions)
		if len(options) == 0 { // hfsc's own root class
			continue
		}
		if q.Kind == "htb" {
			edit(options, htbParms, func(b []byte) { setWord(b, htbLevel, 0) })
		}
		classes = append(classes, entry{
			object: object{Type: unix.RTM_NEWTCLASS, Kind: q.Kind, Handle: m.Handle(), Parent: m.Parent(), Options: options.Encode()},
			key:    "tc/class " + handleName(m.Handle()), value: q.Kind,
		})
	}
	return classes, err
}

// rankByDepth puts each qdisc and class after what it hangs from.
func rankByDepth(entries []entry) {
	above := map[uint32]uint32{}
	for _, e := range entries {
		if e.stage == stageTree && e.Parent != nl.TCRoot && e.Parent != nl.TCClsact {
			above[e.Handle] = e.Parent
		}
	}
	for i := range entries {
		e := &entries[i]
		for h := e.Handle; e.stage == stageTree && h != 0 && e.rank <= 2*len(entries); e.rank++ {
			if h&^majorMask == 0 {
				h = above[h]
			} else {
				h = cmp.Or(above[h], h&majorMask) // A topmost or implicit class hangs from its qdisc.
			}
		}
	}
}

// qdiscOptions returns what to send for a qdisc to dump o.Options.
func qdiscOptions(o object) []byte {
	// Given a limit, even its default, SFQ cuts the number of flows down to it.
	if o.Kind == "sfq" && nl.Word(o.Options, sfqLimit) == sfqDefaultLimit && nl.Word(o.Options, sfqFlows) > sfqDefaultLimit {
		options := slices.Clone(o.Options)
		setWord(options, sfqLimit, 0)
		return options
	}
	times, ok := codelTimes[o.Kind]
	if !ok {
		return o.Options
	}
	options := nl.Parse(o.Options)
	for _, t := range times {
		edit(options, t, func(b []byte) { setWord(b, 0, nl.Word(b, 0)+1) })
	}
	return options.Encode()
}

// sizeTable computes a qdisc's size table from its struct tc_sizespec, which is
// all of it that the kernel dumps.
func sizeTable(spec []byte) netlink.Attribute {
	const atm, atmPayload, atmCell, most = 2, 48, 53, 1 << 14
	linkLayer, mpu, slots := nl.Word(spec, 2), nl.Word(spec, 3), nl.Word(spec, 5)
	var table []byte
	for i := range min(slots, most) {
		size := max((i+1)<<spec[0], mpu)
		if linkLayer == atm {
			size = (size + atmPayload - 1) / atmPayload * atmCell
		}
		table = nl.Native.AppendUint16(table, uint16(size>>spec[1]))
	}
	return nl.Nest(tcaStab, nl.Raw(stabBase, spec), nl.Raw(stabData, table))
}
