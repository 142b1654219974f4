package settings

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// An upper is what it takes to get an interface back that goes with the NIC's.
type upper struct {
	Kind  string `json:"kind"`
	Lower string `json:"lower"`
	Data  []byte `json:"data"`
	// Home says that it is in another namespace, and its lower is not.
	Home bool `json:"home,omitempty"`
	// Function is the address of a virtual function.
	Function string `json:"function,omitempty"`
}

// An origin is the Recipe of an upper.
type origin struct {
	Cookie uint64 `json:"cookie"` // of its namespace, if that is another
}

// From linux/if_link.h.
const iflaMacvlanBCCutoff = 9

var (
	macvlanAttrs = []uint16{unix.IFLA_MACVLAN_MODE, unix.IFLA_MACVLAN_FLAGS, unix.IFLA_MACVLAN_MACADDR_DATA,
		unix.IFLA_MACVLAN_BC_QUEUE_LEN, iflaMacvlanBCCutoff}
	// settable is for the kinds that dump more than they take. Any other gets back all that it dumped.
	settable = map[string][]uint16{
		"vlan":    {unix.IFLA_VLAN_PROTOCOL, unix.IFLA_VLAN_ID, unix.IFLA_VLAN_FLAGS, unix.IFLA_VLAN_INGRESS_QOS, unix.IFLA_VLAN_EGRESS_QOS},
		"macvlan": macvlanAttrs,
		"macvtap": macvlanAttrs,
		"ipvlan":  {unix.IFLA_IPVLAN_MODE, unix.IFLA_IPVLAN_FLAGS},
	}
	// beyondReplay are the kinds that cannot be made again from what they show.
	beyondReplay = map[string]string{
		"":       "a stacked interface",
		"macsec": "a macsec interface, whose keys cannot be read",
		"dsa":    "a port of a switch chip",
	}
)

// virtualRouter reports whether an interface has one of VRRP's own addresses
// (RFC 9568, section 7.3). Made again and up, it would answer for the master.
func virtualRouter(link nl.Link) bool {
	return bytes.HasPrefix(link.MAC(), []byte{0, 0, 0x5e, 0, 1}) || bytes.HasPrefix(link.MAC(), []byte{0, 0, 0x5e, 0, 2})
}

// record adds an upper to the stack and to the reading.
func (st *stack) record(out *found, link nl.Link, u upper) {
	key := st.space + upperPrefix(link.Name) + keyLink
	kind, data := link.Kind()
	u.Kind = cmp.Or(u.Kind, kind)
	s := nic.Setting{Value: u.Kind, Order: len(st.links)}
	if st != st.home {
		s.Recipe = encode(origin{st.cookie})
	}
	if attrs, ok := settable[kind]; ok {
		data = data.Only(attrs...)
	} else if kind == "vxlan" {
		data = data.Without(unix.IFLA_VXLAN_LINK)
	}
	switch why, lost := beyondReplay[u.Kind]; {
	case virtualRouter(link) && st.Host.Managers.MakesInterfaces():
		return
	case virtualRouter(link):
		s.Value, s.Unreplayable = "a virtual router's interface", true
	case lost:
		s.Value, s.Unreplayable = why, true
	default:
		u.Data = data.Encode()
		s.Data = encode(u)
		st.add(link, upperPrefix(link.Name))
	}
	out.Settings[key] = s
}

// request returns the attributes that make an upper on the given lower.
func (u upper) request(lower uint32) nl.Attrs {
	data := nl.Parse(u.Data)
	switch u.Kind {
	case "macvlan", "macvtap":
		if data.Has(unix.IFLA_MACVLAN_MACADDR_DATA) {
			const replaceList = 3 // MACVLAN_MACADDR_SET
			data = append(data, nl.U32(unix.IFLA_MACVLAN_MACADDR_MODE, replaceList))
		}
	case "vlan":
		// The kernel dumps no flags if all are off, and else a mask that it refuses to take back.
		const onByDefault = 1 // VLAN_FLAG_REORDER_HDR
		flags := nl.Word(data.Bytes(unix.IFLA_VLAN_FLAGS), 0)
		data = append(data.Without(unix.IFLA_VLAN_FLAGS), nl.Raw(unix.IFLA_VLAN_FLAGS, nl.Words(flags, flags|onByDefault)))
	case "vxlan":
		// This one is dumped as a number, and taken as a flag.
		inherits := data.Uint(unix.IFLA_VXLAN_TTL_INHERIT) != 0
		data = append(data.Without(unix.IFLA_VXLAN_TTL_INHERIT), nl.U32(unix.IFLA_VXLAN_LINK, lower))
		if data.Uint(unix.IFLA_VXLAN_REMCSUM_RX) == 0 { // From Linux 6.14 its mere presence claims bits of the header.
			data = data.Without(unix.IFLA_VXLAN_REMCSUM_RX)
		}
		if inherits {
			data = append(data, nl.Raw(unix.IFLA_VXLAN_TTL_INHERIT, nil))
		}
	}
	return nl.Attrs{nl.U32(unix.IFLA_LINK, lower),
		nl.Nest(unix.IFLA_LINKINFO, nl.Text(unix.IFLA_INFO_KIND, u.Kind), nl.Nest(unix.IFLA_INFO_DATA, data...))}
}

// make creates an interface, with that index if it is free. One of that name may exist already.
func (u upper) make(c *nl.Conn, name string, index, lower uint32) (nl.Link, error) {
	attrs := append(u.request(lower), nl.Text(unix.IFLA_IFNAME, name))
	err := c.Do(unix.RTM_NEWLINK, netlink.Create|netlink.Excl, nl.LinkMessage(index, attrs...))
	if index != 0 && (errors.Is(err, unix.EEXIST) || errors.Is(err, unix.EBUSY)) {
		err = c.Do(unix.RTM_NEWLINK, netlink.Create|netlink.Excl, nl.LinkMessage(0, attrs...))
	}
	link, missing := c.LinkNamed(name)
	if missing != nil {
		return link, cmp.Or(err, missing)
	}
	return link, nil
}

// create adds an upper to the stack, and first makes it unless it exists.
func (st *stack) create(p place) (*target, error) {
	u, err := decode[upper](st.plan[p][keyLink])
	if err != nil {
		return nil, err
	}
	name, index, below := nameIn(p.link), indexIn(st.plan[p]), st
	if u.Home {
		below = st.home
	}
	lower, err := below.IndexOf(u.Lower)
	if err != nil {
		return nil, err
	}
	link, err := st.c.LinkNamed(name)
	if err == nil && st.misnumbered(link, u, lower, index) {
		// A move would free its name for a second one. If it stays, its index is found missing.
		_ = st.c.Do(unix.RTM_DELLINK, 0, nl.LinkMessage(link.Index()))
		link, err = st.c.LinkNamed(name)
	}
	switch {
	case u.Kind == kindVF && link.Device() != u.Function:
		link, err = st.fetchVF(u.Function, name, index)
	case !errors.Is(err, unix.ENODEV):
	case u.Home:
		link, err = st.makeFromHome(u, name, index, lower)
	default:
		link, err = u.make(st.c, name, index, lower)
	}
	if err != nil {
		return nil, err
	}
	if u.Kind != kindVF && !u.describes(link, lower) {
		return nil, errors.New("the name now belongs to another interface")
	}
	if u.Kind == kindVF && link.Index() != index && link.Flags&unix.IFF_UP == 0 {
		_ = Renumber(st.c, link.Index(), st.plan[p]) // Its index is then found missing.
		if link, err = st.c.LinkNamed(name); err != nil {
			return nil, err
		}
	}
	return st.add(link, p.link), nil
}

func (u upper) describes(link nl.Link, lower uint32) bool {
	kind, _ := link.Kind()
	return kind == u.Kind && link.Lower() == lower
}

// misnumbered reports whether someone else has made an upper again, which is not
// yet in use and could have its old index. NetworkManager makes its VLANs as soon as it sees their lower.
func (st *stack) misnumbered(link nl.Link, u upper, lower, index uint32) bool {
	inUse := link.Flags&unix.IFF_UP != 0 && !st.dropping
	if !st.fresh || index == 0 || inUse || !u.describes(link, lower) {
		return false
	}
	_, err := st.c.Link(index)
	return errors.Is(err, unix.ENODEV)
}

// makeFromHome makes an upper beside its lower and then moves it, since only a
// move can choose its index. A later try knows its passing name.
func (st *stack) makeFromHome(u upper, name string, index, lower uint32) (nl.Link, error) {
	passing := fmt.Sprintf("nicw%08x", crc32.ChecksumIEEE([]byte(st.space+name)))
	link, err := u.make(st.home.c, passing, 0, lower)
	if err != nil {
		return link, err
	}
	if err := moveHere(st.home.c, link.Index(), name, index); err != nil {
		return link, errors.Join(err, st.home.c.Do(unix.RTM_DELLINK, 0, nl.LinkMessage(link.Index())))
	}
	return st.c.LinkNamed(name)
}
