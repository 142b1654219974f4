package programs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"github.com/nicwarden/nicwarden/nic"
)

const (
	pinRoot = "/sys/fs/bpf/nicwarden"
	// grace covers a reading that has not reached whoever calls Prune yet.
	grace = 10 * time.Second
)

// Needs lists the programs that a setting needs. For Prune to find it, it must
// be the JSON of the setting's Recipe, or be embedded first in that.
type Needs struct {
	Programs []uint32 `json:"programs,omitempty"`
}

// A Holder keeps the programs of one NIC loaded: the kernel frees a program with
// its last attachment, and its maps with it. The zero value is ready, and safe
// for concurrent use.
type Holder struct {
	mu   sync.Mutex
	held map[uint32]held // guarded by mu; by program ID
}

type held struct {
	program   *ebpf.Program
	name, tag string
	kept      time.Time
}

func load(id uint32) (held, error) {
	p, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return held{}, fmt.Errorf("BPF program %d: %w", id, err)
	}
	info, err := p.Info()
	if err != nil {
		return held{}, errors.Join(fmt.Errorf("BPF program %d: %w", id, err), p.Close())
	}
	return held{program: p, name: info.Name, tag: info.Tag}, nil
}

// Keep makes a program outlive its interface.
func (h *Holder) Keep(id uint32) error {
	_, err := h.keep(id)
	return err
}

func (h *Holder) keep(id uint32) (held, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	p, ok := h.held[id]
	if !ok {
		var err error
		if p, err = load(id); err != nil {
			return held{}, err
		}
	}
	if h.held == nil {
		h.held = map[uint32]held{}
	}
	p.kept = time.Now()
	h.held[id] = p
	return p, nil
}

// Open returns a program that is still loaded, whoever holds it. The caller closes it.
func (h *Holder) Open(id uint32) (*ebpf.Program, error) {
	p, err := load(id)
	return p.program, err
}

// OpenTagged is Open for a recorded ID, which after a reboot may be another
// program's. The tag is the kernel's hash of the instructions, in hex.
func (h *Holder) OpenTagged(id uint32, tag string) (*ebpf.Program, error) {
	p, err := load(id)
	if err == nil && p.tag != tag {
		return nil, errors.Join(fmt.Errorf("BPF program %d is no longer the one recorded", id), p.program.Close())
	}
	return p.program, err
}

// Prune lets go of the programs that none of the settings needs, unless they
// were kept just now.
func (h *Holder) Prune(keep ...nic.Settings) {
	if len(h.ids()) == 0 {
		return
	}
	needed := map[uint32]bool{}
	for _, settings := range keep {
		for _, s := range settings {
			var needs Needs
			if bytes.HasPrefix(s.Recipe, []byte(`{"programs":`)) && json.Unmarshal(s.Recipe, &needs) == nil {
				for _, id := range needs.Programs {
					needed[id] = true
				}
			}
		}
	}
	h.release(func(id uint32, p held) bool { return !needed[id] && time.Since(p.kept) > grace })
}

// Close lets go of all programs. Pins stay.
func (h *Holder) Close() { h.release(func(uint32, held) bool { return true }) }

func (h *Holder) release(unwanted func(uint32, held) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id, p := range h.held {
		if unwanted(id, p) {
			_ = p.program.Close()
			delete(h.held, id)
		}
	}
}

func (h *Holder) ids() []uint32 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.held))
}

// Pin makes the held programs outlive this process, until Unpin of the same name.
func (h *Holder) Pin(name string) error {
	ids, dir := h.ids(), pinDir(name)
	if len(ids) == 0 {
		return nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("pinning BPF programs needs a writable bpffs: %w", err)
	}
	var errs []error
	for _, id := range ids {
		p, err := h.Open(id)
		if err == nil {
			err = p.Pin(filepath.Join(dir, fmt.Sprint(id)))
			_ = p.Close()
		}
		if !errors.Is(err, os.ErrExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Unpin holds the programs that any process pinned under name, and removes the pins.
func (h *Holder) Unpin(name string) {
	dir := pinDir(name)
	pins, err := os.ReadDir(dir)
	if err != nil {
		return
	}
	for _, pin := range pins {
		if id, err := strconv.ParseUint(pin.Name(), 10, 32); err == nil && h.Keep(uint32(id)) == nil {
			_ = os.Remove(filepath.Join(dir, pin.Name()))
		}
	}
	_ = os.Remove(dir) // pinRoot stays: another NIC's Holder may be about to use it.
}

// pinDir escapes name, because bpffs refuses the dot of a PCI address.
func pinDir(name string) string {
	safe := []byte("nic-")
	for _, c := range []byte(name) {
		if c >= '0' && c <= '9' || c >= 'a' && c <= 'z' || c == ':' || c == '-' {
			safe = append(safe, c)
		} else {
			safe = fmt.Appendf(safe, "_%02x", c)
		}
	}
	return filepath.Join(pinRoot, string(safe))
}
