package nft

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// A kind says how nf_tables numbers the messages and attributes of a chain, or of a flowtable.
type kind struct {
	noun                       string
	get, create                uint16
	name, hook, devices, flags uint16
	handle, use                uint16
	offload                    uint32
}

var (
	chain = &kind{
		noun: "chain", get: unix.NFT_MSG_GETCHAIN, create: unix.NFT_MSG_NEWCHAIN,
		name: unix.NFTA_CHAIN_NAME, hook: unix.NFTA_CHAIN_HOOK, devices: hookDevices, flags: chainFlags,
		handle: unix.NFTA_CHAIN_HANDLE, use: unix.NFTA_CHAIN_USE, offload: chainOffload,
	}
	flowtable = &kind{
		noun: "flowtable", get: unix.NFT_MSG_GETFLOWTABLE, create: unix.NFT_MSG_NEWFLOWTABLE,
		name: flowtableName, hook: flowtableHook, devices: flowtableDevices, flags: flowtableFlags,
		handle: flowtableHandle, use: flowtableUse, offload: flowtableOffload,
	}
)

var families = map[uint8]string{
	unix.NFPROTO_NETDEV: "netdev", unix.NFPROTO_INET: "inet", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6",
}

// An object is a chain or a flowtable.
type object struct {
	kind   *kind
	family uint8
	attrs  nl.Attrs
}

func (o object) table() string  { return o.attrs.Text(attrTable) }
func (o object) hook() nl.Attrs { return o.attrs.Nested(o.kind.hook) }

func (o object) direction() string {
	switch n := number(o.hook(), hookNumber); {
	case o.family == unix.NFPROTO_NETDEV && n == unix.NF_NETDEV_EGRESS:
		return egress
	case o.family == unix.NFPROTO_INET && o.kind == chain && n != inetIngress:
		return ""
	}
	return "ingress"
}

func (o object) devices() nl.Attrs {
	hook := o.hook()
	if !hook.Has(o.kind.devices) && hook.Has(unix.NFTA_HOOK_DEV) { // Before Linux 5.5.
		return nl.Attrs{nl.Raw(deviceName, hook.Bytes(unix.NFTA_HOOK_DEV))}
	}
	return hook.Nested(o.kind.devices)
}

func (o object) hooks(device string) bool {
	return slices.ContainsFunc(o.devices(), func(a netlink.Attribute) bool {
		name := nl.CString(a.Data)
		return name == device || nl.Type(a) == devicePrefix && strings.HasPrefix(device, name)
	})
}

// hookedTo returns the object's attributes, with those devices for its own.
func (o object) hookedTo(devices ...netlink.Attribute) nl.Attrs {
	hook := append(o.hook().Only(hookNumber, hookPriority), nl.Nest(o.kind.devices, devices...))
	return with(o.attrs, nl.Nest(o.kind.hook, hook...))
}

func (o object) key() string {
	noun := o.kind.noun
	if o.direction() == egress {
		noun = egress + " " + noun
	}
	return Prefix + strings.Join([]string{noun, families[o.family], word(o.table()), word(o.attrs.Text(o.kind.name))}, " ")
}

// word quotes a name that would make a key ambiguous or unprintable.
func word(name string) string {
	if quoted := strconv.QuoteToASCII(name); len(quoted) != len(name)+2 || strings.Contains(name, " ") {
		return quoted
	}
	return name
}

func (o object) value() string {
	value := fmt.Sprintf("hook %s priority %d", o.direction(), int32(number(o.hook(), hookPriority)))
	if number(o.attrs, o.kind.flags)&o.kind.offload != 0 {
		value += " offload"
	}
	return value
}

// identity encodes what it takes to look the object up.
func (o object) identity() []byte {
	return append([]byte{byte(o.kind.create), o.family}, o.attrs.Only(attrTable, o.kind.name).Encode()...)
}

// identify is the inverse of identity.
func identify(data []byte) (object, error) {
	for _, k := range []*kind{chain, flowtable} {
		if len(data) > 2 && uint16(data[0]) == k.create {
			if attrs := nl.Parse(data[2:]); attrs.Has(attrTable) && attrs.Has(k.name) {
				return object{k, data[1], attrs}, nil
			}
		}
	}
	return object{}, errDamaged
}
