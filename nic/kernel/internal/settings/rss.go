package settings

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/ethioctl"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// struct ethtool_rxfh is followed by the table and then the key.
const (
	sizeofRxfh     = 24
	rxfhFunction   = 16
	rxfhTransform  = 17
	tableUnchanged = 0xffffffff

	keyRSSTable     = "rss.table"
	keyRSSKey       = "rss.key"
	keyRSSFunction  = "rss.function"
	keyRSSTransform = "rss.transform"
)

func supported(err error) error {
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return err
}

var rssSection = &section{
	keys:     []string{"rss."},
	onDevice: true,
	read: func(t *target, out *found) error {
		sizes := ethioctl.Request(sizeofRxfh, unix.ETHTOOL_GRSSH)
		if err := ethioctl.Do(t.Name, sizes); err != nil {
			return supported(err)
		}
		entries, keySize := nl.Word(sizes, 2), nl.Word(sizes, 3)
		buf := ethioctl.Request(sizeofRxfh+int(4*entries+keySize), unix.ETHTOOL_GRSSH, 0, entries, keySize)
		if err := ethioctl.Do(t.Name, buf); err != nil {
			return supported(err)
		}
		decodeRSS(buf, out)
		return nil
	},
	apply: func(t *target, c change) error { return wrap("rss", ethioctl.Do(t.Name, encodeRSS(c))) },
}

func decodeRSS(buf []byte, out *found) {
	entries := nl.Word(buf, 2)
	table, key := buf[sizeofRxfh:][:4*entries], buf[sizeofRxfh+4*entries:]
	if len(table) > 0 {
		out.Settings[keyRSSTable] = nic.Setting{Value: fmt.Sprintf("%d entries, checksum %08x", entries, crc32.ChecksumIEEE(table)), Data: table}
	}
	if len(key) > 0 {
		out.Settings[keyRSSKey] = nic.Setting{Value: "(secret)", Data: key}
	}
	if len(table)+len(key) > 0 {
		out.value(keyRSSFunction, number(uint64(buf[rxfhFunction])))
		out.value(keyRSSTransform, number(uint64(buf[rxfhTransform])))
	}
}

// encodeRSS leaves out what is right already: a table that is written, even
// unchanged, no longer follows the number of channels.
func encodeRSS(c change) []byte {
	changed := func(key string) nic.Setting {
		if slices.Contains(c.keys, key) {
			return c.want[key]
		}
		return nic.Setting{}
	}
	table, key := changed(keyRSSTable).Data, changed(keyRSSKey).Data
	entries := uint32(len(table) / 4)
	if entries == 0 {
		entries = tableUnchanged
	}
	buf := ethioctl.Request(sizeofRxfh, unix.ETHTOOL_SRSSH, 0, entries, uint32(len(key)))
	function, _ := strconv.ParseUint(changed(keyRSSFunction).Value, 10, 8)
	transform, _ := strconv.ParseUint(c.want[keyRSSTransform].Value, 10, 8)
	buf[rxfhFunction], buf[rxfhTransform] = byte(function), byte(transform)
	return slices.Concat(buf, table, key)
}

// sizeofRxnfc is that of struct ethtool_rxnfc, with room to spare.
const sizeofRxnfc = 256

var flowTypes = map[string]uint32{"tcp4": 1, "udp4": 2, "sctp4": 3, "tcp6": 5, "udp6": 6, "sctp6": 7, "ip4": 0x10, "ip6": 0x11}

// flowHashSection holds the header fields that feed the RSS hash.
var flowHashSection = &section{
	keys:     []string{"flow-hash."},
	onDevice: true,
	read: func(t *target, out *found) error {
		for name, flow := range flowTypes {
			if buf := ethioctl.Request(sizeofRxnfc, unix.ETHTOOL_GRXFH, flow); ethioctl.Do(t.Name, buf) == nil {
				out.value("flow-hash."+name, fmt.Sprintf("%#x", nl.Native.Uint64(buf[8:])))
			}
		}
		return nil
	},
	apply: func(t *target, c change) error {
		return c.each(func(key string, s nic.Setting) error {
			buf, err := encodeFlowHash(key, s.Value)
			if err != nil {
				return err
			}
			return ethioctl.Do(t.Name, buf)
		})
	},
}

func encodeFlowHash(key, value string) ([]byte, error) {
	fields, err := strconv.ParseUint(value, 0, 64)
	buf := ethioctl.Request(sizeofRxnfc, unix.ETHTOOL_SRXFH, flowTypes[strings.TrimPrefix(key, "flow-hash.")])
	nl.Native.PutUint64(buf[8:], fields)
	return buf, err
}

var flowRuleSection = &section{
	keys:     []string{"ntuple"},
	onDevice: true,
	read: func(t *target, out *found) error {
		const ruleCount = 46 // in words
		buf := ethioctl.Request(sizeofRxnfc, unix.ETHTOOL_GRXCLSRLCNT)
		if ethioctl.Do(t.Name, buf) == nil && nl.Word(buf, ruleCount) > 0 {
			out.unreplayable("ntuple", "flow steering rules")
		}
		return nil
	},
}
