package settings

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

const keyLink = "link"

// A stack is a NIC and the interfaces that would be destroyed with it.
type stack struct {
	c         *nl.Conn
	nic       *target
	links     []*target    // the NIC, then each upper after its lower
	masters   []*target    // of any of them
	want      nic.Settings // all that is being applied
	foreign   *Namespaces
	rejoin    bool // the NIC may be put into its bond
	replaying bool // all settings are being applied, not a few
	names     map[uint32]string
}

// A target is one interface whose settings are being read or applied.
type target struct {
	*stack
	nl.Link
	prefix string // of its keys
}

func newStack(c *nl.Conn, index uint32, foreign *Namespaces) (*stack, error) {
	link, err := c.Link(index)
	if err != nil {
		return nil, err
	}
	st := &stack{c: c, foreign: foreign, names: map[uint32]string{}}
	st.nic = &target{stack: st, Link: link}
	st.links = []*target{st.nic}
	return st, nil
}

func (t *target) refresh() error {
	link, err := t.c.Link(t.Index())
	if err == nil {
		t.Link = link
	}
	return err
}

func (t *target) dir() string { return sysfs.Net + "/" + t.Name }

func (t *target) set(attrs ...netlink.Attribute) error { return t.c.SetLink(t.Index(), attrs...) }

func (st *stack) holds(index uint32) bool {
	return slices.ContainsFunc(st.links, func(t *target) bool { return t.Index() == index })
}

// nameOf gives an interface a name that outlasts a reset. The NIC's own is "".
func (st *stack) nameOf(index uint32) (string, error) {
	if name, ok := st.names[index]; ok || index == st.nic.Index() {
		return name, nil
	}
	link, err := st.c.Link(index)
	if err == nil {
		st.names[index] = link.Name
	}
	return link.Name, err
}

// indexOf is the inverse of nameOf.
func (st *stack) indexOf(name string) (uint32, error) {
	if name == "" {
		return st.nic.Index(), nil
	}
	link, err := st.c.LinkNamed(name)
	return link.Index(), wrap(name, err)
}

func (st *stack) findMasters() error {
	for _, t := range st.links {
		if t.Master() == 0 || slices.ContainsFunc(st.masters, func(m *target) bool { return m.Index() == t.Master() }) {
			continue
		}
		link, err := st.c.Link(t.Master())
		if err != nil {
			return err
		}
		st.masters = append(st.masters, &target{stack: st, Link: link, prefix: "master/" + link.Name + "/"})
	}
	return nil
}

func upperPrefix(name string) string { return "upper/" + name + "/" }

// An upper is what it takes to create a stacked interface.
type upper struct {
	Kind  string `json:"kind"`
	Lower string `json:"lower"`
	Data  []byte `json:"data"`
}

// From linux/if_link.h.
const iflaMacvlanBCCutoff = 9

var macvlanAttrs = []uint16{unix.IFLA_MACVLAN_MODE, unix.IFLA_MACVLAN_FLAGS, unix.IFLA_MACVLAN_MACADDR_DATA,
	unix.IFLA_MACVLAN_BC_QUEUE_LEN, iflaMacvlanBCCutoff}

// creatable lists the kinds that can be made again, with their settable attributes.
var creatable = map[string][]uint16{
	"vlan":    {unix.IFLA_VLAN_PROTOCOL, unix.IFLA_VLAN_ID, unix.IFLA_VLAN_FLAGS, unix.IFLA_VLAN_INGRESS_QOS, unix.IFLA_VLAN_EGRESS_QOS},
	"macvlan": macvlanAttrs,
	"ipvlan":  {unix.IFLA_IPVLAN_MODE, unix.IFLA_IPVLAN_FLAGS},
}

// explore finds the rest of the stack.
func (st *stack) explore(out *found) error {
	for i := 0; i < len(st.links); i++ {
		lower := st.links[i]
		for _, name := range sysfs.List(lower.dir(), "upper_") {
			link, err := st.c.LinkNamed(name)
			if err != nil {
				return wrap(name, err)
			}
			if link.Index() == lower.Master() || st.holds(link.Index()) {
				continue
			}
			key := upperPrefix(name) + keyLink
			kind, data := link.Kind()
			attrs, ok := creatable[kind]
			if !ok {
				out.unreplayable(key, "a "+cmp.Or(kind, "stacked")+" interface")
				continue
			}
			u := upper{Kind: kind, Data: data.Only(attrs...).Encode()}
			if lower != st.nic {
				u.Lower = lower.Name
			}
			// A lower comes before its uppers; among equals, the older first.
			out.Settings[key] = nic.Setting{Value: kind, Data: encode(u), Order: i<<20 | int(link.Index()&0xfffff)}
			st.links = append(st.links, &target{stack: st, Link: link, prefix: upperPrefix(name)})
		}
	}
	return st.findMasters()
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

// uppersOf returns the names of the uppers to create, in order.
func uppersOf(want nic.Settings) []string {
	var names []string
	for key, s := range want {
		if parts := strings.Split(key, "/"); len(parts) == 3 && key == upperPrefix(parts[1])+keyLink && !s.Unreplayable {
			names = append(names, parts[1])
		}
	}
	order := func(name string) int { return want[upperPrefix(name)+keyLink].Order }
	slices.SortFunc(names, func(a, b string) int { return cmp.Compare(order(a), order(b)) })
	return names
}

// create makes an upper, unless it exists.
func (st *stack) create(name string, s nic.Setting) (*target, error) {
	u, err := decode[upper](s)
	if err != nil {
		return nil, err
	}
	lower, err := st.indexOf(u.Lower)
	if err != nil {
		return nil, err
	}
	data := nl.Parse(u.Data)
	if u.Kind == "macvlan" && data.Has(unix.IFLA_MACVLAN_MACADDR_DATA) {
		const replaceList = 3 // MACVLAN_MACADDR_SET
		data = append(data, nl.U32(unix.IFLA_MACVLAN_MACADDR_MODE, replaceList))
	}
	if u.Kind == "vlan" {
		// The kernel dumps no flags if all are off, and else a mask that it refuses to take back.
		const onByDefault = 1 // VLAN_FLAG_REORDER_HDR
		flags := nl.Word(data.Bytes(unix.IFLA_VLAN_FLAGS), 0)
		data = slices.DeleteFunc(data, func(a netlink.Attribute) bool { return nl.Type(a) == unix.IFLA_VLAN_FLAGS })
		data = append(data, nl.Raw(unix.IFLA_VLAN_FLAGS, nl.Words(flags, flags|onByDefault)))
	}
	link, err := st.c.LinkNamed(name)
	if errors.Is(err, unix.ENODEV) {
		err = st.c.Do(unix.RTM_NEWLINK, netlink.Create|netlink.Excl, nl.LinkMessage(0,
			nl.Text(unix.IFLA_IFNAME, name), nl.U32(unix.IFLA_LINK, lower),
			nl.Nest(unix.IFLA_LINKINFO, nl.Text(unix.IFLA_INFO_KIND, u.Kind), nl.Nest(unix.IFLA_INFO_DATA, data...))))
		if err == nil || errors.Is(err, unix.EEXIST) {
			link, err = st.c.LinkNamed(name)
		}
	}
	if err != nil {
		return nil, err
	}
	if kind, _ := link.Kind(); kind != u.Kind || uint32(link.Attrs.Uint(unix.IFLA_LINK)) != lower {
		return nil, errors.New("the name now belongs to another interface")
	}
	t := &target{stack: st, Link: link, prefix: upperPrefix(name)}
	st.links = append(st.links, t)
	return t, nil
}
