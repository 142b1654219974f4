package settings

import (
	"cmp"
	"errors"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func (t *target) addRoute(_ string, s nic.Setting) error {
	r, err := decode[route](s)
	if err != nil {
		return err
	}
	if len(r.Header) != unix.SizeofRtMsg {
		return errors.New("malformed route")
	}
	if err = t.sendRoute(r, s); err == nil || errors.Is(err, unix.EEXIST) {
		return nil
	}
	// The kernel refuses a whole route for one hop that is down. The rest is
	// better than none, and the whole stays missing.
	usable := slices.DeleteFunc(slices.Clone(r.Hops), func(h hop) bool {
		link, err := t.c.LinkNamed(cmp.Or(h.Link, t.Name))
		return err != nil || link.Flags&unix.IFF_UP == 0
	})
	if len(usable) > 0 && len(usable) < len(r.Hops) {
		r.Hops = usable
		_ = t.sendRoute(r, s)
	}
	return err
}

func (t *target) sendRoute(r route, s nic.Setting) error {
	m := nl.Message{Header: slices.Clone(r.Header), Attrs: nl.Parse(r.Attrs)}
	var multipath []byte
	for _, h := range r.Hops {
		index, err := t.IndexOf(h.Link)
		if err != nil {
			return err
		}
		if len(r.Hops) == 1 && h.Weight == 0 {
			nl.Native.PutUint32(m.Header[rtFlags:], uint32(h.Flags))
			m.Attrs = append(append(m.Attrs, nl.U32(unix.RTA_OIF, index)), nl.Parse(h.Attrs)...)
			break
		}
		multipath = nl.Native.AppendUint16(multipath, uint16(unix.SizeofRtNexthop+len(h.Attrs)))
		multipath = append(nl.Native.AppendUint32(append(multipath, h.Flags, h.Weight), index), h.Attrs...)
	}
	if multipath != nil {
		m.Attrs = append(m.Attrs, nl.Raw(unix.RTA_MULTIPATH, multipath))
	}
	if !s.Expires.IsZero() {
		m.Attrs = append(m.Attrs, nl.U32(unix.RTA_EXPIRES, secondsUntil(s.Expires)))
	}
	// Of equal IPv4 routes the first is used, and a new one goes first unless appended.
	flags := netlink.Create
	if s.Order&behindRival != 0 || r.Header[rtFamily] == unix.AF_INET6 {
		flags |= netlink.Append
	}
	return t.c.Do(unix.RTM_NEWROUTE, flags, m)
}
