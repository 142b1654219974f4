package dcb

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// A feature is one attribute of DCB_ATTR_IEEE.
type feature struct {
	key  string
	attr uint16
	size int // of its struct, if it is one
	// additive marks a table to which a request only adds entries.
	additive bool
	// setting may change data, which is at least size long.
	setting func(data []byte) nic.Setting
}

// features is in dependency order: priorities get their classes before they
// are paused, and drivers size buffers anew when pausing changes.
var features = []feature{
	{key: Prefix + "ets", attr: 1, size: 59, setting: ets},
	{key: Prefix + "maxrate", attr: 7, size: 64, setting: maxRate},
	{key: Prefix + "qcn", attr: 8, size: 360, setting: qcn},
	{key: Prefix + "pfc", attr: 2, size: 136, setting: pfc},
	{key: Prefix + "buffer", attr: 10, size: 44, setting: buffer},
	{key: Prefix + "rewr", attr: 12, additive: true, setting: entries},
	{key: Prefix + "app", attr: 3, additive: true, setting: entries},
	{key: Prefix + "apptrust", attr: 11, setting: trust},
}

// classes is the number of traffic classes, and also of priorities and of buffers.
const classes = 8

func describeMode(mode uint8) string {
	words := "host"
	for _, flag := range []struct {
		bit  uint8
		word string
	}{{dcbxCEE, " cee"}, {dcbxIEEE, " ieee"}, {dcbxStatic, " static"}} {
		if mode&flag.bit != 0 {
			words += flag.word
		}
	}
	return words
}

func ets(b []byte) nic.Setting {
	row := func(i int) []byte { return b[3+classes*i:][:classes] }
	return nic.Setting{Value: fmt.Sprintf("willing %d tc-bw %d tc-tsa %d prio-tc %d", b[0], row(0), row(2), row(3)), Data: b}
}

func maxRate(b []byte) nic.Setting {
	var rates [classes]uint64
	for i := range rates {
		rates[i] = nl.Native.Uint64(b[8*i:])
	}
	return nic.Setting{Value: fmt.Sprintf("%d kbit/s", rates), Data: b}
}

func qcn(b []byte) nic.Setting {
	return nic.Setting{Value: fmt.Sprintf("rpg-enable %d", b[:classes]), Data: b}
}

func pfc(b []byte) nic.Setting {
	b[3] = 0     // padding
	clear(b[6:]) // padding, then counters
	var paused []int
	for priority := range classes {
		if b[1]>>priority&1 != 0 {
			paused = append(paused, priority)
		}
	}
	return nic.Setting{Value: fmt.Sprintf("priorities %d delay %d", paused, nl.Native.Uint16(b[4:])), Data: b}
}

func buffer(b []byte) nic.Setting {
	var sizes [classes]uint32
	for i := range sizes {
		sizes[i] = nl.Word(b[classes:], i)
	}
	clear(b[classes+4*classes:]) // The total is the driver's to say.
	return nic.Setting{Value: fmt.Sprintf("prio-buffer %d buffer-size %d", b[:classes], sizes), Data: b}
}

var selectors = map[uint8]string{1: "ethtype", 2: "stream-port", 3: "dgram-port", 4: "port", 5: "dscp", 255: "pcp"}

func selector(n uint8) string { return cmp.Or(selectors[n], fmt.Sprint("selector-", n)) }

func compareEntries(a, b netlink.Attribute) int { return bytes.Compare(a.Data, b.Data) }

// entries sorts a table, whose order tells only when each entry was added.
func entries(b []byte) nic.Setting {
	const sizeofApp = 4
	table := slices.DeleteFunc(nl.Parse(b), func(a netlink.Attribute) bool { return len(a.Data) < sizeofApp })
	slices.SortFunc(table, compareEntries)
	var words []string
	for _, a := range table {
		words = append(words, fmt.Sprintf("%s %d:%d", selector(a.Data[0]), nl.Native.Uint16(a.Data[2:]), a.Data[1]))
	}
	return nic.Setting{Value: list(words), Data: table.Encode()}
}

// trust keeps the order, which is that of precedence.
func trust(b []byte) nic.Setting {
	var words []string
	for _, a := range nl.Parse(b) {
		if len(a.Data) == 1 {
			words = append(words, selector(a.Data[0]))
		}
	}
	return nic.Setting{Value: list(words), Data: b}
}

func list(words []string) string { return cmp.Or(strings.Join(words, ", "), "none") }
