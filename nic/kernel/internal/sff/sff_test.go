package sff

import (
	"errors"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/nicwarden/nicwarden/internal/diagnosis/medium"
)

// second is where an image has an SFP's second address, or a CMIS module's page 11h.
const second = 256

// read takes a module from an image, within the kernel's rules and the stated limits.
func read(t *testing.T, image []byte) *medium.Module {
	reads, total := 0, 0
	return Read(func(address, page uint8, offset, length int) ([]byte, error) {
		reads, total = reads+1, total+length
		if reads > mostReads || total > mostBytes || length < 1 || offset/128 != (offset+length-1)/128 || page != 0 && offset < 128 {
			t.Fatalf("request %d, for %d bytes at %d of page %d, makes %d bytes", reads, length, offset, page, total)
		}
		if address == diagnostics || page != 0 {
			offset += second
		}
		if offset >= len(image) {
			return nil, errors.ErrUnsupported
		}
		return image[offset:min(offset+length, len(image))], nil
	})
}

func imageOf(fields map[int]string) []byte {
	image := make([]byte, 512)
	for at, text := range fields {
		copy(image[at:], text)
	}
	return image
}

var layouts = map[string]struct {
	fields map[int]string
	want   map[string]string
}{
	"SFP": {map[int]string{0: "\x03", 20: "ACME            ", 40: "SR\x1b[2J", 92: "\x68\xf0",
		second + 96: "\x28\x80", second + 102: "\x13\x88\x00\x64", second + 117: "\x40"},
		map[string]string{"module": "ACME SR [2J", "module_celsius": "40.5", "module_tx_dbm": "-3.0", "module_rx_dbm": "-20.0", "module_flags": "rx-power-low"}},
	"SFP that the host calibrates": {map[int]string{0: "\x03", 92: "\x50\x10", second + 68: "\x40\x00\x00\x00", second + 80: "\x00\x80\x00\x00\x01\x00\xff\x00",
		second + 96: "\x28\x00", second + 102: "\x27\x10\x13\x88", second + 110: "\x06", second + 112: "\xff"},
		map[string]string{"module_celsius": "39.0", "module_tx_dbm": "-3.0", "module_rx_dbm": "0.0", "module_flags": "rx-loss-of-signal"}},
	"SFP cable":              {map[int]string{0: "\x03", 20: "ACME", second + 112: "\xff"}, map[string]string{"module": "ACME"}},
	"SFP that has gone mute": {map[int]string{0: "\x03", 20: "ACME", 92: "\x68\xf0", second: strings.Repeat("\xff", 128)}, map[string]string{"module": "ACME"}},
	"QSFP": {map[int]string{0: "\x11", 6: "\x20", 10: "\x01", 22: "\x4b\x00", 34: "\x27\x10\x27\x10\x27\x10\x03\xe8", 50: "\x27\x10", 148: "ACME", 168: "LR4"},
		map[string]string{"module": "ACME LR4", "module_celsius": "75.0", "module_rx_dbm": "0.0 0.0 0.0 -10.0", "module_tx_dbm": "0.0 -40.0 -40.0 -40.0", "module_flags": "temperature-high rx-power-low"}},
	"QSFP cable": {map[int]string{0: "\x0d", 3: "\x0f", 147: "\xa0ACME"}, map[string]string{"module": "ACME"}},
	"CMIS": {map[int]string{0: "\x18", 3: "\x0a", 14: "\xfb\x00", 129: "ACME", 148: "DR2", 210: "\xfc",
		second + 135: "\x02", second + 147: "\xfc", second + 154: "\x27\x10", second + 186: "\x13\x88\x27\x10"},
		map[string]string{"module": "ACME DR2", "module_celsius": "-5.0", "module_rx_dbm": "-3.0 0.0", "module_tx_dbm": "0.0 -40.0", "module_flags": "fault tx-fault"}},
	"unknown": {map[int]string{0: "\x06"}, nil},
}

func TestLayouts(t *testing.T) {
	for name, c := range layouts {
		if got := (medium.Reading{Module: read(t, imageOf(c.fields))}).Evidence(); !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func checkAny(t *testing.T, image []byte) {
	r := medium.Reading{Module: read(t, image)}
	if r.Module == nil {
		return
	}
	if len(r.Module.Lanes) > 8 || len(r.Module.Name) > 33 || strings.ContainsFunc(r.Module.Name, func(c rune) bool { return c < ' ' || c > '~' }) {
		t.Fatalf("got %+v", r.Module)
	}
	for _, l := range r.Module.Lanes {
		if sane := l.Rx >= 0 && l.Rx < 6.6 && l.Tx >= 0 && l.Tx < 6.6; !sane {
			t.Fatalf("got %+v", l)
		}
	}
	for _, r.Up = range []bool{false, true} {
		if text := medium.Judge("", r, medium.Reading{}).Text; strings.Contains(text, "NaN") || strings.Contains(text, "Inf") {
			t.Fatalf("got %q", text)
		}
	}
}

func TestAnyMemoryStaysWithinTheLimits(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 20000 {
		image := make([]byte, []int{512, 1 + random.IntN(512)}[random.IntN(2)])
		for i := range image {
			image[i] = byte(random.Uint32() & []uint32{0, 0xff, 0xff}[random.IntN(3)])
		}
		image[0] = []byte{0x03, 0x11, 0x18, image[0]}[random.IntN(4)]
		checkAny(t, image)
	}
}

func FuzzRead(f *testing.F) {
	for _, c := range layouts {
		f.Add(imageOf(c.fields))
	}
	f.Fuzz(checkAny)
}
