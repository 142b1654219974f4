package explain

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// widestWindow is the most that the zstd program itself accepts by default.
const widestWindow = 128 << 20

// A compression is a kind of compressed file.
type compression struct {
	name, magic string
	tool        string // for one that is not read
}

var compressions = func() []compression {
	all := []compression{{"gzip", "\x1f\x8b\x08", ""}, {"xz", "\xfd7zXZ\x00", ""}, {"zstd", "\x28\xb5\x2f\xfd", ""}, {"lz4", "\x04\x22\x4d\x18", "lz4cat"}}
	for _, level := range "123456789" { // The magic includes that of the first block, since "BZh9" alone could be text.
		all = append(all, compression{"bzip2", "BZh" + string(level) + "1AY&SY", ""})
	}
	return all
}()

// An unpacker reads plain and compressed files that have been joined end to end.
type unpacker struct {
	in     *bufio.Reader
	part   io.Reader // the compressed file that is being read, if any
	format string    // its compression's name; it stays until plain text follows
	inLine bool      // the last byte ended no line
	err    error
}

func unpack(r io.Reader) io.Reader { return &unpacker{in: bufio.NewReaderSize(r, LongestLine)} }

func (u *unpacker) Read(p []byte) (n int, err error) {
	for n == 0 && u.err == nil && len(p) > 0 {
		n, u.err = u.next(p)
	}
	if n == 0 {
		return 0, u.err
	}
	u.inLine = p[n-1] != '\n' && p[n-1] != 0 // UTF-16 ends a line with a NUL.
	return n, nil
}

func (u *unpacker) next(p []byte) (int, error) {
	if u.part != nil {
		n, err := u.part.Read(p)
		if err == io.EOF {
			u.part = nil
		} else if err != nil {
			return n, u.damaged(err)
		}
		return n, nil
	}
	if _, err := u.in.Peek(1); err != nil {
		return 0, err
	}
	kind := u.compression()
	switch {
	case u.inLine && kind.name != u.format: // One line may span the members of a gzip file.
		u.inLine = false
		return copy(p, "\n"), nil
	case kind.name != "":
		return 0, u.open(kind)
	}
	u.format = ""
	data, _ := u.in.Peek(u.in.Buffered())
	return u.in.Read(p[:min(len(p), 1+plainLength(data[1:min(len(data), len(p))]))])
}

// compression returns that of the file which starts here, if any. It waits for
// more input only while that may be so.
func (u *unpacker) compression() compression {
	for _, kind := range compressions {
		for n := 1; ; n++ {
			if start, _ := u.in.Peek(n); string(start) != kind.magic[:n] {
				break
			}
			if n == len(kind.magic) {
				return kind
			}
		}
	}
	return compression{}
}

// plainLength returns how much of data comes before any magic, or a part of one at its end.
func plainLength(data []byte) int {
	length := len(data)
	for _, kind := range compressions {
		if at := bytes.Index(data, []byte(kind.magic)); at >= 0 {
			length = min(length, at)
		}
		for n := 1; n < len(kind.magic); n++ {
			if bytes.HasSuffix(data, []byte(kind.magic[:n])) {
				length = min(length, len(data)-n)
			}
		}
	}
	return length
}

func (u *unpacker) open(kind compression) error {
	u.format = kind.name
	switch kind.name {
	case "gzip":
		member, err := gzip.NewReader(u.in)
		if err != nil {
			return u.damaged(err)
		}
		member.Multistream(false) // Plain text may follow.
		u.part = member
	case "bzip2":
		u.part = bzip2.NewReader(u.in)
	case "xz":
		stream, err := xz.NewReader(u.in)
		if err != nil {
			return u.damaged(err)
		}
		u.part = stream
	case "zstd":
		// With no concurrency it starts no goroutine, and needs no closing.
		frames, err := zstd.NewReader(u.in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(widestWindow))
		if err != nil {
			return u.damaged(err)
		}
		u.part = frames
	default:
		return errors.New("it has data compressed with " + kind.name + ", from which on nothing was read; try: " + kind.tool + " FILE | nicwarden explain -")
	}
	return nil
}

func (u *unpacker) damaged(err error) error {
	return fmt.Errorf("its %s data is damaged, cut short or followed by another format, and nothing after that was read: %w", u.format, err)
}
