package managers

import (
	"cmp"
	"encoding/binary"
	"strings"
)

// ifupdown returns a function that names the ifupdown that brought a link up, if one did.
func (f *Finder) ifupdown() func(link string) string {
	lines, _ := readFile(f.run()+"/network/ifstate", mostConfig)
	pickle, _ := readFile(f.run()+"/network/ifstatenew", mostConfig)
	if pickle == "" { // Its other place is hidden from a unit with PrivateTmp.
		pickle, _ = readFile(cmp.Or(f.Proc, "/proc")+"/1/root/var/tmp/network/ifstatenew", mostConfig)
	}
	return func(link string) string {
		// A Python pickle has a string's length before it, in one byte or four.
		length := string(binary.LittleEndian.AppendUint32(nil, uint32(len(link))))
		switch {
		case strings.Contains(pickle, "\x8c"+length[:1]+link), strings.Contains(pickle, "X"+length+link):
			return "ifupdown2"
		case strings.HasPrefix(lines, link+"="), strings.Contains(lines, "\n"+link+"="):
			return "ifupdown"
		}
		return ""
	}
}
