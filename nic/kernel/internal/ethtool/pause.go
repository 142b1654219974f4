package ethtool

import (
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/ethioctl"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// Pauses counts pause frames received.
type Pauses struct {
	Link    uint64 // for the whole link
	Default uint64 // for priority 0, which is that of unmarked frames
	Others  uint64 // for the other priorities
}

// ReadPauses finds them among the driver's statistics, by their names.
func ReadPauses(name string) (p Pauses, err error) {
	// The kernel writes as many entries as the driver has by then, whatever the
	// buffer's size. Pages that it does not touch cost nothing.
	const room, statsSet, nameSize = 16 << 20, 1, 32
	buf, err := unix.Mmap(-1, 0, room, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return p, err
	}
	defer unix.Munmap(buf) //nolint:errcheck // It was just mapped.
	copy(buf, nl.Words(unix.ETHTOOL_GSTRINGS, statsSet, 0))
	if err := ethioctl.Do(name, buf); err != nil {
		return p, err
	}
	sums, count := map[int]*uint64{}, int(nl.Word(buf, 2))
	for i := range count {
		if sum := p.sumFor(nl.CString(buf[12+i*nameSize:][:nameSize])); sum != nil {
			sums[i] = sum
		}
	}
	if len(sums) == 0 {
		return p, nil
	}
	copy(buf, nl.Words(unix.ETHTOOL_GSTATS, 0))
	if err := ethioctl.Do(name, buf); err != nil {
		return p, err
	}
	if int(nl.Word(buf, 1)) != count {
		return p, unix.EAGAIN
	}
	for i, sum := range sums {
		*sum += nl.Native.Uint64(buf[8+8*i:])
	}
	return p, nil
}

var priority = regexp.MustCompile(`(?:pri|prio|priority|pb|pfc|tc)_?([0-7])(?:\D|$)`)

// sumFor returns the count that a statistic belongs to, or nil.
func (p *Pauses) sumFor(statistic string) *uint64 {
	name := strings.ToLower(statistic)
	has := func(words ...string) bool {
		for _, word := range words {
			if strings.Contains(name, word) {
				return true
			}
		}
		return false
	}
	if !has("rx", "rcvd") || !has("pause", "xoff", "pfc") || has("duration", "transition", "2xon", "2xoff") {
		return nil
	}
	switch found := priority.FindStringSubmatch(name); {
	case found == nil && has("pfc"): // The sum over all priorities.
		return &p.Others
	case found == nil:
		return &p.Link
	case found[1] == "0":
		return &p.Default
	}
	return &p.Others
}
