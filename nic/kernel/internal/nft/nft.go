// Package nft reads the nftables chains and flowtables that are hooked to an
// interface, and hooks them to it again.
//
// What an interface's unregistration does to them depends on the kernel. Old
// ones delete a chain, rules and all, with its last device; later ones only take
// the device off; from Linux 6.16 a hook is a name, and returns with the name.
// Rules that hold an index (iif, fwd, dup) stay, and work again when it returns.
//
// Every function works on the calling goroutine, in its network namespace.
package nft

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// Prefix starts every key.
const Prefix = "nft/"

const egress = "egress"

// Inbound reports whether the setting filters received frames, so that the link
// must not come up without it.
func Inbound(key string) bool { return strings.HasPrefix(key, Prefix+chain.noun+" ") }

// Lapsed reports whether the setting's table is known to be gone. The loss of an
// interface never deletes a table, so somebody has dropped that firewall.
func Lapsed(ctx context.Context, s nic.Setting) bool {
	o, err := identify(s.Data)
	if err != nil || !loaded() {
		return err == nil
	}
	c, err := dial(ctx)
	if err != nil {
		return false
	}
	defer c.close()
	_, err = c.table(o)
	return errors.Is(err, unix.ENOENT)
}

func (c *conn) table(o object) (nl.Attrs, error) {
	return c.get(unix.NFT_MSG_GETTABLE, o.family, nl.Text(unix.NFTA_TABLE_NAME, o.table()))
}

// Read returns what is hooked to each of the devices, by name. A setting's Value
// and Data say where it is hooked; its rules are in Recipe alone.
//
// Nothing is cached: an unregistration changes hooks but not the generation.
func Read(ctx context.Context, devices []string) (map[string]nic.Settings, error) {
	if !loaded() {
		return nil, ctx.Err()
	}
	c, err := dial(ctx)
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer c.close()
	if _, err := c.generation(); errors.Is(err, unix.EINVAL) { // The kernel has nfnetlink, but not nf_tables.
		return nil, nil
	}
	var all map[string]nic.Settings
	err = c.retry(func(generation uint32) (err error) {
		all, err = c.read(devices)
		return c.since(generation, err)
	})
	if err == nil {
		err = dropVanished(ctx, all)
	}
	if err != nil {
		return nil, err
	}
	return all, nil
}

func (c *conn) read(devices []string) (map[string]nic.Settings, error) {
	all := map[string]nic.Settings{}
	for _, from := range []object{
		{kind: chain, family: unix.NFPROTO_NETDEV},
		{kind: chain, family: unix.NFPROTO_INET},
		{kind: flowtable, family: unix.NFPROTO_UNSPEC}, // They are few, and may be in ip and ip6 too.
	} {
		dump, err := c.ask(from.kind.get, from.family, netlink.Dump)
		if err != nil {
			return nil, err
		}
		for _, m := range dump {
			o := object{from.kind, m.Header[0], m.Attrs}
			if !slices.ContainsFunc(devices, o.hooks) {
				continue
			}
			s, err := c.setting(o)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", o.key(), err)
			}
			for _, device := range devices {
				if !o.hooks(device) {
					continue
				}
				if all[device] == nil {
					all[device] = nic.Settings{}
				}
				all[device][o.key()] = s
			}
		}
	}
	return all, nil
}

func (c *conn) setting(o object) (nic.Setting, error) {
	s := nic.Setting{Value: o.value(), Data: o.identity()}
	table, err := c.table(o)
	if err != nil {
		return s, err
	}
	if number(table, unix.NFTA_TABLE_FLAGS)&tableOwned != 0 {
		s.Value += ", in a table that only the program that made it may change"
		s.Unreplayable = true
		return s, nil
	}
	steps, err := c.record(o)
	if errors.Is(err, errTooLarge) {
		return s, nil // It can still be hooked again if it survives.
	}
	s.Recipe = steps.encode()
	return s, err
}

// dropVanished forgets the devices that no longer exist. Their chains may have
// been read while the kernel was deleting the rules.
func dropVanished(ctx context.Context, all map[string]nic.Settings) error {
	if len(all) == 0 {
		return nil
	}
	route, err := nl.Dial(ctx)
	if err != nil {
		return err
	}
	defer route.Close()
	for device := range all {
		if _, err := route.LinkNamed(device); errors.Is(err, unix.ENODEV) {
			delete(all, device)
		} else if err != nil {
			return err
		}
	}
	return nil
}
