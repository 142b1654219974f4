// Package programs reads which XDP and tcx programs an interface runs, keeps
// them loaded while it is gone, and attaches them to its successor.
//
// The very same programs go back, so their maps keep their contents. None is
// attached by a bpf_link, which would end with this process.
package programs

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/gate"
)

// xdpModes are by key. One without a flag cannot be replayed.
var xdpModes = map[string]struct {
	attr uint16
	flag uint32
}{
	"xdp/native":  {unix.IFLA_XDP_DRV_PROG_ID, unix.XDP_FLAGS_DRV_MODE},
	"xdp/generic": {unix.IFLA_XDP_SKB_PROG_ID, unix.XDP_FLAGS_SKB_MODE},
	"xdp/offload": {attr: unix.IFLA_XDP_HW_PROG_ID},
}

// tcxSides are by key prefix.
var tcxSides = map[string]ebpf.AttachType{"tcx/ingress/": ebpf.AttachTCXIngress, "tcx/egress/": ebpf.AttachTCXEgress}

// A reference is a setting's Data.
type reference struct {
	ID  uint32 `json:"id"`
	Tag string `json:"tag"`
}

// Read returns the programs of an interface in the calling thread's network
// namespace, and keeps them in h.
func Read(l nl.Link, h *Holder) (nic.Settings, error) {
	out := nic.Settings{}
	xdp := l.Attrs.Nested(unix.IFLA_XDP)
	for key, mode := range xdpModes {
		switch id := uint32(xdp.Uint(mode.attr)); {
		case id == 0:
		case mode.flag == 0:
			out[key] = nic.Setting{Value: "an XDP program that runs on the NIC itself", Unreplayable: true}
		default:
			if _, s, ok := h.setting(id); ok {
				out[key] = s
			}
		}
	}
	for prefix, side := range tcxSides {
		ids, err := attached(l.Index(), side)
		if err != nil {
			return nil, err
		}
		for i, id := range ids {
			if name, s, ok := h.setting(id); ok {
				s.Order = i
				out[fmt.Sprintf("%s%s %d", prefix, name, id)] = s
			}
		}
	}
	return out, nil
}

// setting describes a program, unless it is the gate's or has just gone.
func (h *Holder) setting(id uint32) (name string, s nic.Setting, ok bool) {
	p, err := h.keep(id)
	name = cmp.Or(p.name, "unnamed")
	switch {
	case errors.Is(err, os.ErrNotExist):
		return "", s, false
	case err != nil:
		return name, nic.Setting{Value: "a BPF program that cannot be opened", Unreplayable: true}, true
	case name == gate.Name:
		h.release(func(other uint32, _ held) bool { return other == id })
		return "", s, false
	}
	s.Value = fmt.Sprintf("program %s, id %d", name, id)
	s.Data, _ = json.Marshal(reference{id, p.tag}) // Plain structs cannot fail.
	s.Recipe, _ = json.Marshal(Needs{[]uint32{id}})
	return name, s, true
}

// attached returns the IDs of one side's tcx programs, in the order that they run.
func attached(index uint32, side ebpf.AttachType) ([]uint32, error) {
	found, err := link.QueryPrograms(link.QueryOptions{Target: int(index), Attach: side})
	switch {
	case errors.Is(err, unix.EINVAL), errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.EPERM):
		return nil, nil // No tcx before Linux 6.6, and no BPF in some containers.
	case err != nil:
		return nil, err
	}
	var ids []uint32
	for _, p := range found.Programs {
		ids = append(ids, uint32(p.ID))
	}
	return ids, nil
}

// Apply attaches the missing programs. It displaces none.
func Apply(c *nl.Conn, index uint32, want nic.Settings, missing []string, h *Holder) error {
	var errs []error
	byOrder := func(a, b string) int { return cmp.Compare(want[a].Order, want[b].Order) }
	for _, key := range slices.SortedStableFunc(slices.Values(missing), byOrder) {
		if want[key].Unreplayable {
			continue
		}
		if err := attach(c, index, want, key, h); err != nil && !errors.Is(err, unix.EEXIST) {
			errs = append(errs, fmt.Errorf("%s: %w", key, err))
		}
	}
	return errors.Join(errs...)
}

func attach(c *nl.Conn, index uint32, want nic.Settings, key string, h *Holder) error {
	var ref reference
	if err := cmp.Or(c.Err(), json.Unmarshal(want[key].Data, &ref)); err != nil {
		return err
	}
	p, err := h.OpenTagged(ref.ID, ref.Tag)
	if err != nil {
		return err
	}
	defer func() { _ = p.Close() }()
	if mode, ok := xdpModes[key]; ok {
		return c.SetLink(index, nl.Nest(unix.IFLA_XDP, nl.U32(unix.IFLA_XDP_FD, uint32(p.FD())),
			nl.U32(unix.IFLA_XDP_FLAGS, mode.flag|unix.XDP_FLAGS_UPDATE_IF_NOEXIST)))
	}
	for prefix, side := range tcxSides {
		if strings.HasPrefix(key, prefix) {
			ids, err := attached(index, side)
			if err != nil {
				return err
			}
			return link.RawAttachProgram(link.RawAttachProgramOptions{
				Target: int(index), Program: p, Attach: side, Anchor: place(ids, want, prefix, want[key].Order),
			})
		}
	}
	return errors.New("no such hook")
}

// place is before the first attached program that used to run later, or else
// last; so never before the gate, which is first.
func place(ids []uint32, want nic.Settings, prefix string, order int) link.Anchor {
	later := map[uint32]bool{}
	for key, s := range want {
		var ref reference
		if strings.HasPrefix(key, prefix) && s.Order > order && json.Unmarshal(s.Data, &ref) == nil {
			later[ref.ID] = true
		}
	}
	for _, id := range ids {
		if later[id] {
			return link.BeforeProgramByID(ebpf.ProgramID(id))
		}
	}
	return link.Tail()
}
