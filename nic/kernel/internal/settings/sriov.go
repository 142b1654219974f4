package settings

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

const (
	keyVFCount   = "sriov.numvfs"
	keyAutoprobe = "sriov.drivers_autoprobe"
)

var vfCountSection = &section{
	keys:  []string{keyAutoprobe, keyVFCount},
	read:  func(t *target, out *found) error { return readVFCount(t.dir()+"/device", out) },
	apply: func(t *target, c change) error { return applyVFCount(t.dir()+"/device", c) },
}

func vfFile(device, key string) string { return device + "/" + strings.Replace(key, ".", "_", 1) }

func readVFCount(device string, out *found) error {
	for _, key := range []string{keyAutoprobe, keyVFCount} {
		if value := sysfs.Text(vfFile(device, key)); value != "" {
			out.value(key, value)
		}
	}
	return nil
}

func applyVFCount(device string, c change) error {
	return c.each(func(key string, s nic.Setting) error {
		// The count can change only from zero, and whoever made these needs them.
		if key == keyVFCount && c.have.Settings[key].Value != "0" {
			return errors.New("other virtual functions exist already")
		}
		return sysfs.Write(vfFile(device, key), s.Value)
	})
}

// vfAttrs are structs of linux/if_link.h that start with the VF's number, and
// are set just as they are dumped.
var vfAttrs = map[string]uint16{
	"mac": unix.IFLA_VF_MAC, "vlan": unix.IFLA_VF_VLAN_LIST, "rate": unix.IFLA_VF_RATE, "spoofchk": unix.IFLA_VF_SPOOFCHK,
	"link_state": unix.IFLA_VF_LINK_STATE, "query_rss": unix.IFLA_VF_RSS_QUERY_EN, "trust": unix.IFLA_VF_TRUST,
}

var vfSection = &section{
	keys:     []string{"vf."},
	onDevice: true,
	read: func(t *target, out *found) error {
		if sysfs.Number(vfFile(t.dir()+"/device", keyVFCount)) == 0 {
			return nil
		}
		const withVFs, withoutStats = 1 << 0, 1 << 3
		m, err := t.c.Get(unix.RTM_GETLINK, nl.LinkMessage(t.Index(), nl.U32(unix.IFLA_EXT_MASK, withVFs|withoutStats)))
		readVFs(m.Attrs, out)
		return err
	},
	apply: func(t *target, c change) error {
		return c.each(func(key string, s nic.Setting) error {
			// The NIC also lists an address that the function chose. Set from here, that could never change again.
			if n, ok := strings.CutSuffix(strings.TrimPrefix(key, "vf."), ".mac"); ok && !t.vfsBack && t.bringsBack(t.vf(n)) {
				return nil
			}
			return t.set(vfRequest(key, s))
		})
	},
}

func readVFs(link nl.Attrs, out *found) {
	const unsupported = 0xffffffff
	for _, vf := range link.Nested(unix.IFLA_VFINFO_LIST).Only(unix.IFLA_VF_INFO) {
		attrs := nl.Parse(vf.Data)
		for name, attr := range vfAttrs {
			data := attrs.Bytes(attr)
			fields := data
			if attr == unix.IFLA_VF_VLAN_LIST {
				fields = attrs.Nested(attr).Bytes(unix.IFLA_VF_VLAN_INFO)
			}
			if len(fields) < 8 || attr != unix.IFLA_VF_MAC && nl.Word(fields, 1) == unsupported {
				continue
			}
			value := fmt.Sprint(nl.Word(fields, 1))
			switch {
			case attr == unix.IFLA_VF_MAC && len(fields) >= 10:
				value = net.HardwareAddr(fields[4:10]).String()
			case attr == unix.IFLA_VF_RATE:
				value += fmt.Sprint("-", nl.Word(fields, 2))
			case attr == unix.IFLA_VF_VLAN_LIST && len(fields) == 16:
				// The struct's padding is whatever the kernel left there.
				data = nl.Attrs{nl.Raw(unix.IFLA_VF_VLAN_INFO, append(slices.Clone(fields[:14]), 0, 0))}.Encode()
			}
			out.Settings[fmt.Sprintf("vf.%d.%s", nl.Word(fields, 0), name)] = nic.Setting{Value: value, Data: data}
		}
	}
}

func vfRequest(key string, s nic.Setting) netlink.Attribute {
	attr := vfAttrs[key[strings.LastIndex(key, ".")+1:]]
	if attr == unix.IFLA_VF_VLAN_LIST {
		attr |= netlink.Nested
	}
	return nl.Nest(unix.IFLA_VFINFO_LIST, nl.Nest(unix.IFLA_VF_INFO, nl.Raw(attr, s.Data)))
}
