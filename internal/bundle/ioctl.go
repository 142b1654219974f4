package bundle

import (
	"encoding/binary"
	"fmt"
	"io"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/ethioctl"
)

// From include/uapi/linux/ethtool.h.
const (
	stringSize = 32
	counterSet = 1
	featureSet = 4
)

// mostStrings bounds a driver's counters. Buffers always have room for this
// many, since the kernel writes as many as there are by then.
const mostStrings = 1 << 17

var native = binary.NativeEndian

// ask sends a request that starts with words, in a buffer of size bytes.
func ask(name string, size int, words ...uint32) ([]byte, error) {
	buf := ethioctl.Request(size, words...)
	return buf, ethioctl.Do(name, buf)
}

func stringSet(name string, set uint32) ([]string, error) {
	info, err := ask(name, 20, unix.ETHTOOL_GSSET_INFO)
	if err == nil {
		native.PutUint64(info[8:], 1<<set)
		err = ethioctl.Do(name, info)
	}
	switch count := native.Uint32(info[16:]); {
	case err != nil:
		return nil, err
	case count == 0:
		return nil, unix.EOPNOTSUPP
	case count > mostStrings/2:
		return nil, fmt.Errorf("the driver has %d names, and at most %d are read", count, mostStrings/2)
	}
	buf, err := ask(name, 12+mostStrings*stringSize, unix.ETHTOOL_GSTRINGS, set)
	names := make([]string, native.Uint32(buf[8:]))
	for i := range names {
		names[i] = unix.ByteSliceToString(buf[12+i*stringSize:][:stringSize])
	}
	return names, err
}

func describeDriver(w io.Writer, name string) error {
	buf, err := ask(name, binary.Size(unix.EthtoolDrvinfo{}), unix.ETHTOOL_GDRVINFO)
	if err != nil {
		return err
	}
	for i, label := range []string{"driver", "version", "firmware-version", "bus-info", "expansion-rom-version"} {
		fmt.Fprintf(w, "%s: %s\n", label, unix.ByteSliceToString(buf[4+i*stringSize:][:stringSize]))
	}
	return nil
}

func describeRings(w io.Writer, name string) error {
	buf, err := ask(name, 36, unix.ETHTOOL_GRINGPARAM)
	if err != nil {
		return err
	}
	for i, label := range []string{"RX", "RX Mini", "RX Jumbo", "TX"} {
		fmt.Fprintf(w, "%s: %d of at most %d\n", label, native.Uint32(buf[20+4*i:]), native.Uint32(buf[4+4*i:]))
	}
	return nil
}

func describeFeatures(w io.Writer, name string) error {
	names, err := stringSet(name, featureSet)
	if err != nil {
		return err
	}
	blocks := (len(names) + 31) / 32 // each of four words: available, requested, active, never changed
	buf, err := ask(name, 8+16*blocks, unix.ETHTOOL_GFEATURES, uint32(blocks))
	if err != nil {
		return err
	}
	for i, feature := range names {
		bit := func(word int) uint32 { return native.Uint32(buf[8+16*(i/32)+4*word:]) >> (i % 32) & 1 }
		if feature != "" {
			fmt.Fprintf(w, "%s: %s%s\n", feature, []string{"off", "on"}[bit(2)], []string{" [fixed]", ""}[bit(0)])
		}
	}
	return nil
}

func describeCounters(w io.Writer, name string) error {
	names, err := stringSet(name, counterSet)
	if err != nil {
		return err
	}
	buf, err := ask(name, 8+8*mostStrings, unix.ETHTOOL_GSTATS)
	if err != nil {
		return err
	}
	if count := native.Uint32(buf[4:]); int(count) != len(names) {
		return fmt.Errorf("the driver's %d counters became %d while they were read", len(names), count)
	}
	for i, counter := range names {
		fmt.Fprintf(w, "%s: %d\n", counter, native.Uint64(buf[8+8*i:]))
	}
	return nil
}
