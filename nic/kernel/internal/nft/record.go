package nft

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

const (
	// maxRecipe bounds what one chain adds to every reading and to the stored state.
	maxRecipe = 4 << 20
	// maxElements keeps a list of elements well within an attribute's 16-bit length.
	maxElements = 32 << 10
)

var errTooLarge = fmt.Errorf("its rules take more than %d MiB", maxRecipe>>20)

// A recorder writes the script that makes a chain and all that is deleted with
// it: rules, anonymous sets and bound chains. What has a name of its own outlasts
// the chain, and is only referred to.
type recorder struct {
	c      *conn
	family uint8
	table  netlink.Attribute

	steps script
	size  int
	// sets and chains say how the script refers to each that it has met, by name.
	sets   map[string]setRef
	chains map[string]uint32
}

// A setRef names a set. The id is 0 unless the script makes it.
type setRef struct {
	name string
	id   uint32
}

func (c *conn) record(o object) (script, error) {
	r := recorder{c: c, family: o.family, table: nl.Text(attrTable, o.table()), sets: map[string]setRef{}, chains: map[string]uint32{}}
	err := r.add(o.kind.create, o.hookedTo().Without(o.kind.handle, o.kind.use))
	if err == nil && o.kind == chain {
		name := o.attrs.Text(unix.NFTA_CHAIN_NAME)
		err = r.rules(name, nl.Text(unix.NFTA_RULE_CHAIN, name))
	}
	return r.steps, err
}

func (r *recorder) add(msg uint16, attrs nl.Attrs) error {
	b := attrs.Encode()
	r.steps = append(r.steps, step{msg, creations[msg], b})
	r.size += len(b)
	if r.size > maxRecipe {
		return errTooLarge
	}
	return nil
}

// nextID returns an id for what the next step makes.
func (r *recorder) nextID() uint32 { return uint32(len(r.steps)) }

// rules adds the rules of the named chain, for the chain that into refers to.
func (r *recorder) rules(name string, into netlink.Attribute) error {
	rules, err := r.c.ask(unix.NFT_MSG_GETRULE, r.family, netlink.Dump, r.table, nl.Text(unix.NFTA_RULE_CHAIN, name))
	if err != nil {
		return err
	}
	for _, rule := range rules {
		var list nl.Attrs
		for _, item := range rule.Attrs.Nested(unix.NFTA_RULE_EXPRESSIONS) {
			expr := nl.Parse(item.Data)
			name := expr.Text(unix.NFTA_EXPR_NAME)
			data, err := r.link(name, settable(name, expr.Nested(unix.NFTA_EXPR_DATA)))
			if err != nil {
				return err
			}
			list = append(list, nl.Nest(unix.NFTA_LIST_ELEM, with(expr, nl.Nest(unix.NFTA_EXPR_DATA, data...))...))
		}
		attrs := rule.Attrs.Without(unix.NFTA_RULE_CHAIN, unix.NFTA_RULE_HANDLE, unix.NFTA_RULE_POSITION)
		if err := r.add(unix.NFT_MSG_NEWRULE, with(attrs, into, nl.Nest(unix.NFTA_RULE_EXPRESSIONS, list...))); err != nil {
			return err
		}
	}
	return nil
}

// settable takes out of an expression what the kernel dumps but refuses to be given.
func settable(name string, data nl.Attrs) nl.Attrs {
	switch {
	case name == "dynset" && data.Uint(unix.NFTA_DYNSET_TIMEOUT) == 0:
		return data.Without(unix.NFTA_DYNSET_TIMEOUT)
	case name == "quota":
		return with(data, be32(unix.NFTA_QUOTA_FLAGS, number(data, unix.NFTA_QUOTA_FLAGS)&^unix.NFT_QUOTA_F_DEPLETED))
	case name == "exthdr" && data.Has(unix.NFTA_EXTHDR_SREG): // It sets a TCP option.
		return data.Without(unix.NFTA_EXTHDR_FLAGS)
	case name == "exthdr" && !data.Has(unix.NFTA_EXTHDR_DREG): // It strips one.
		return data.Only(unix.NFTA_EXTHDR_TYPE, unix.NFTA_EXTHDR_OP)
	}
	return data
}

// setUsers has the attributes by which each expression refers to a set.
var setUsers = map[string]struct{ name, id uint16 }{
	"lookup": {unix.NFTA_LOOKUP_SET, unix.NFTA_LOOKUP_SET_ID},
	"dynset": {unix.NFTA_DYNSET_SET_NAME, unix.NFTA_DYNSET_SET_ID},
	"objref": {unix.NFTA_OBJREF_SET_NAME, unix.NFTA_OBJREF_SET_ID},
}

// link adds the anonymous set or bound chain that an expression uses, if any,
// and returns the expression referring to that copy.
func (r *recorder) link(name string, data nl.Attrs) (nl.Attrs, error) {
	if user, ok := setUsers[name]; ok && data.Has(user.name) {
		ref, err := r.set(data.Text(user.name))
		if ref.id != 0 {
			data = with(data, nl.Text(user.name, ref.name), be32(user.id, ref.id))
		}
		return data, err
	}
	if name != "immediate" {
		return data, nil
	}
	verdict := data.Nested(unix.NFTA_IMMEDIATE_DATA).Nested(unix.NFTA_DATA_VERDICT)
	if !verdict.Has(unix.NFTA_VERDICT_CHAIN) {
		return data, nil
	}
	id, err := r.chain(verdict.Text(unix.NFTA_VERDICT_CHAIN))
	if id != 0 {
		verdict = append(verdict.Without(unix.NFTA_VERDICT_CHAIN), be32(verdictChainID, id))
		data = with(data, nl.Nest(unix.NFTA_IMMEDIATE_DATA, nl.Nest(unix.NFTA_DATA_VERDICT, verdict...)))
	}
	return data, err
}

// chain adds the named chain if it is bound to a rule, and returns its id, or else 0.
func (r *recorder) chain(name string) (uint32, error) {
	if id, met := r.chains[name]; met {
		return id, nil
	}
	attrs, err := r.c.get(unix.NFT_MSG_GETCHAIN, r.family, r.table, nl.Text(unix.NFTA_CHAIN_NAME, name))
	if err != nil || number(attrs, chainFlags)&chainBinding == 0 {
		r.chains[name] = 0
		return 0, err
	}
	id := r.nextID()
	r.chains[name] = id
	attrs = with(attrs.Without(chain.name, chain.handle, chain.use), be32(chainID, id))
	if err := r.add(unix.NFT_MSG_NEWCHAIN, attrs); err != nil {
		return 0, err
	}
	return id, r.rules(name, be32(ruleChainID, id))
}

// set adds the named set if it is anonymous.
func (r *recorder) set(name string) (setRef, error) {
	if ref, met := r.sets[name]; met {
		return ref, nil
	}
	attrs, err := r.c.get(unix.NFT_MSG_GETSET, r.family, r.table, nl.Text(unix.NFTA_SET_NAME, name))
	flags := number(attrs, unix.NFTA_SET_FLAGS)
	if err != nil || flags&unix.NFT_SET_ANONYMOUS == 0 {
		r.sets[name] = setRef{}
		return setRef{}, err
	}
	ref := setRef{name, r.nextID()}
	if stem := strings.TrimRight(name, "0123456789"); strings.HasPrefix(name, "__") && stem != name {
		ref.name = stem + "%d" // Another set may take its number meanwhile, so the kernel is to pick one.
	}
	r.sets[name] = ref
	attrs = with(attrs.Without(setHandle, setBackend, setCount), nl.Text(unix.NFTA_SET_NAME, ref.name), be32(unix.NFTA_SET_ID, ref.id))
	// Traffic fills a meter, so its elements are not configuration.
	if err := r.add(unix.NFT_MSG_NEWSET, attrs); err != nil || flags&unix.NFT_SET_EVAL != 0 {
		return ref, err
	}
	return ref, r.elements(name, flags, ref)
}

func (r *recorder) elements(name string, flags uint32, into setRef) error {
	dump, err := r.c.ask(unix.NFT_MSG_GETSETELEM, r.family, netlink.Dump, r.table, nl.Text(unix.NFTA_SET_ELEM_LIST_SET, name))
	if err != nil {
		return err
	}
	var all []element
	for _, m := range dump {
		for _, a := range m.Attrs.Nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS) {
			attrs := nl.Parse(a.Data)
			key := attrs.Nested(unix.NFTA_SET_ELEM_KEY).Bytes(unix.NFTA_DATA_VALUE)
			all = append(all, element{a, key, number(attrs, unix.NFTA_SET_ELEM_FLAGS) & unix.NFT_SET_ELEM_INTERVAL_END})
		}
	}
	if flags&(unix.NFT_SET_INTERVAL|setConcat) == unix.NFT_SET_INTERVAL {
		// In the order of the dump, the kernel would take the bounds for overlaps.
		slices.SortFunc(all, func(a, b element) int { return cmp.Or(bytes.Compare(a.key, b.key), cmp.Compare(b.end, a.end)) })
	}
	for len(all) > 0 && err == nil {
		var list nl.Attrs
		for size := 0; len(all) > 0 && (size < maxElements || all[0].end != 0); all = all[1:] {
			list = append(list, all[0].attr)
			size += int(all[0].attr.Length)
		}
		err = r.add(unix.NFT_MSG_NEWSETELEM, nl.Attrs{
			r.table, nl.Text(unix.NFTA_SET_ELEM_LIST_SET, into.name), be32(unix.NFTA_SET_ELEM_LIST_SET_ID, into.id),
			nl.Nest(unix.NFTA_SET_ELEM_LIST_ELEMENTS, list...),
		})
	}
	return err
}

type element struct {
	attr netlink.Attribute
	key  []byte
	end  uint32 // not 0 if it closes an interval
}
