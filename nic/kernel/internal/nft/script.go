package nft

import (
	"errors"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

var errDamaged = errors.New("its record is damaged")

// A step is one message of a batch.
type step struct {
	msg   uint16
	flags netlink.HeaderFlags
	attrs []byte
}

// A script is the steps of a batch. One that makes an object starts with the
// object itself, which has no devices yet.
type script []step

// creations has the flags of each message that a recipe may hold.
var creations = map[uint16]netlink.HeaderFlags{
	unix.NFT_MSG_NEWCHAIN:     netlink.Create | netlink.Excl,
	unix.NFT_MSG_NEWFLOWTABLE: netlink.Create | netlink.Excl,
	unix.NFT_MSG_NEWSET:       netlink.Create | netlink.Excl,
	unix.NFT_MSG_NEWSETELEM:   netlink.Create,
	unix.NFT_MSG_NEWRULE:      netlink.Create | netlink.Append,
}

// encode makes a recipe, in which each step is an attribute of its message's type.
func (s script) encode() []byte {
	var attrs nl.Attrs
	for _, step := range s {
		attrs = append(attrs, nl.Raw(step.msg, step.attrs))
	}
	return attrs.Encode()
}

func decode(k *kind, recipe []byte) (script, error) {
	var s script
	for _, a := range nl.Parse(recipe) {
		flags, ok := creations[a.Type]
		if !ok {
			return nil, errDamaged
		}
		s = append(s, step{a.Type, flags, a.Data})
	}
	if len(s) == 0 || s[0].msg != k.create {
		return nil, errDamaged
	}
	return s, nil
}

// hookedTo returns a script that makes the object with those devices.
func (s script) hookedTo(k *kind, devices ...netlink.Attribute) script {
	s = slices.Clone(s)
	s[0].attrs = object{kind: k, attrs: nl.Parse(s[0].attrs)}.hookedTo(devices...).Encode()
	return s
}
