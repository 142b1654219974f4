// Package dcb reads and replays an interface's IEEE data centre bridging
// settings, where the host manages them. What firmware or the driver negotiates
// follows the switch, and is not ours to record.
package dcb

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// Prefix starts every key.
const Prefix = "dcb."

const keyDCBX = Prefix + "dcbx"

// From linux/dcbnl.h.
const (
	cmdIEEESet = 20
	cmdIEEEGet = 21
	cmdSetDCBX = 23
	cmdIEEEDel = 27

	attrName = 1
	attrIEEE = 13
	attrDCBX = 14

	dcbxHost       = 1 << 0
	dcbxLLDManaged = 1 << 1
	dcbxCEE        = 1 << 2
	dcbxIEEE       = 1 << 3
	dcbxStatic     = 1 << 4
)

// A port is an interface, and the way to ask the kernel about it.
type port struct {
	name string
	get  func(t uint16, m nl.Message) (nl.Message, error)
}

// Read returns the named interface's settings: none if its driver has no DCB.
func Read(c *nl.Conn, name string) (nic.Settings, error) { return port{name, c.Get}.read() }

// Apply sets the missing settings of want. It goes on past a failure.
func Apply(c *nl.Conn, name string, want nic.Settings, missing []string) error {
	return port{name, c.Get}.apply(want, missing)
}

func (p port) request(t uint16, command uint8, attrs ...netlink.Attribute) (nl.Attrs, error) {
	reply, err := p.get(t, nl.Message{
		Header: []byte{unix.AF_UNSPEC, command, 0, 0},
		Attrs:  append(nl.Attrs{nl.Text(attrName, p.name)}, attrs...),
	})
	return reply.Attrs, err
}

func (p port) read() (nic.Settings, error) {
	settings := nic.Settings{}
	reply, err := p.request(unix.RTM_GETDCB, cmdIEEEGet)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return settings, nil
	} else if err != nil {
		return nil, err
	}
	// A driver that has no mode negotiates nothing, so its settings are the host's.
	if reply.Has(attrDCBX) {
		mode := uint8(reply.Uint(attrDCBX))
		if mode&(dcbxHost|dcbxLLDManaged) != dcbxHost {
			return settings, nil
		}
		settings[keyDCBX] = nic.Setting{Value: describeMode(mode), Data: []byte{mode}}
		if mode&(dcbxCEE|dcbxIEEE) == dcbxCEE { // Drivers then refuse IEEE settings.
			return settings, nil
		}
	}
	ieee := reply.Nested(attrIEEE)
	for _, f := range features {
		if data := ieee.Bytes(f.attr); ieee.Has(f.attr) && len(data) >= f.size {
			settings[f.key] = f.setting(slices.Clone(data))
		}
	}
	return settings, nil
}

func (p port) apply(want nic.Settings, missing []string) error {
	var errs []error
	note := func(key string, err error) {
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", key, err))
		}
	}
	if slices.Contains(missing, keyDCBX) {
		note(keyDCBX, p.setMode(want[keyDCBX].Data))
	}
	// One to a request, because the kernel stops at the first that fails.
	for _, f := range features {
		if slices.Contains(missing, f.key) {
			note(f.key, p.restore(f, want[f.key]))
		}
	}
	return errors.Join(errs...)
}

func (p port) setMode(mode []byte) error {
	reply, err := p.request(unix.RTM_SETDCB, cmdSetDCBX, nl.Raw(attrDCBX, mode))
	if err == nil && reply.Uint(attrDCBX) != 0 {
		return errors.New("the driver refused the mode")
	}
	return err
}

func (p port) restore(f feature, want nic.Setting) error {
	// An earlier change may have brought it back, and setting it can reset the port.
	all, err := p.read()
	have, ours := all[f.key]
	switch {
	case err != nil:
		return err
	case !ours:
		return errors.New("the driver does not let the host manage it")
	case have.Equal(want):
		return nil
	case !f.additive:
		return p.change(cmdIEEESet, nl.Raw(f.attr, want.Data))
	}
	if err := p.changeEntries(cmdIEEESet, f, want.Data, have.Data); err != nil {
		return err
	}
	// Some drivers drop the entry that a new one overrides.
	if all, err = p.read(); err != nil {
		return err
	}
	return p.changeEntries(cmdIEEEDel, f, all[f.key].Data, want.Data)
}

// changeEntries adds or deletes the entries of table that except lacks.
func (p port) changeEntries(command uint8, f feature, table, except []byte) error {
	spared := nl.Parse(except)
	var errs []error
	for _, entry := range nl.Parse(table) {
		if !slices.ContainsFunc(spared, func(a netlink.Attribute) bool { return compareEntries(a, entry) == 0 }) {
			errs = append(errs, p.change(command, nl.Nest(f.attr, entry)))
		}
	}
	return errors.Join(errs...)
}

func (p port) change(command uint8, attr netlink.Attribute) error {
	reply, err := p.request(unix.RTM_SETDCB, command, nl.Nest(attrIEEE, attr))
	// The driver's answer is the low byte of a negative errno.
	if status := uint8(reply.Uint(attrIEEE)); status != 0 {
		return unix.Errno(-status)
	}
	return err
}
