package nft

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

var errNoTable = errors.New("its table no longer exists")

// Apply hooks the missing settings of want to the device, each wholly or not at
// all. What still exists keeps its present rules; what is gone is made from Recipe.
func Apply(ctx context.Context, device string, want nic.Settings, missing []string) error {
	var errs []error
	for _, key := range missing {
		if err := restore(ctx, device, want[key]); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", key, err))
		}
	}
	return errors.Join(errs...)
}

func restore(ctx context.Context, device string, s nic.Setting) error {
	id, err := identify(s.Data)
	if err != nil {
		return err
	}
	if !loaded() {
		return errNoTable
	}
	c, err := dial(ctx)
	if err != nil {
		return err
	}
	defer c.close()
	return c.retry(func(generation uint32) error {
		table, err := c.table(id)
		if errors.Is(err, unix.ENOENT) {
			return errNoTable
		} else if err != nil {
			return err
		}
		attrs, err := c.get(id.kind.get, id.family, id.attrs...)
		present, gone := object{id.kind, id.family, attrs}, errors.Is(err, unix.ENOENT)
		switch {
		case err != nil && !gone:
			return err
		case present.hooks(device):
			return nil
		case number(table, unix.NFTA_TABLE_FLAGS)&tableOwned != 0:
			return errors.New("only the program that made its table may change it")
		case gone:
			return c.recreate(generation, id, device, s.Recipe)
		}
		return c.rehook(generation, present, device)
	})
}

func (c *conn) recreate(generation uint32, id object, device string, recipe []byte) error {
	if len(recipe) == 0 {
		return errors.New("it is gone, and its rules were not recorded")
	}
	steps, err := decode(id.kind, recipe)
	if err != nil {
		return err
	}
	// Its other devices, if it had any, are gone too, and join it as they return.
	return c.commit(id.family, generation, steps.hookedTo(id.kind, nl.Text(deviceName, device)))
}

func (c *conn) rehook(generation uint32, o object, device string) error {
	if len(o.hook()) == 0 || o.direction() == "" {
		return errors.New("a chain that takes no devices now has its name")
	}
	attrs := o.hookedTo(nl.Text(deviceName, device))
	if o.kind == flowtable {
		attrs = attrs.Only(attrTable, flowtableName, flowtableHook, flowtableFlags)
	} else {
		// By handle, since by name the kernel would make an empty chain if this one had just gone.
		attrs = attrs.Only(attrTable, unix.NFTA_CHAIN_HANDLE, unix.NFTA_CHAIN_HOOK, unix.NFTA_CHAIN_TYPE, chainFlags)
	}
	err := c.commit(o.family, generation, script{{msg: o.kind.create, attrs: attrs.Encode()}})
	if o.kind == chain && (errors.Is(err, unix.EEXIST) || errors.Is(err, unix.EOPNOTSUPP)) {
		return c.replace(generation, o, device) // Before Linux 6.4 a chain's devices are fixed.
	}
	return err
}

// replace swaps a chain for a copy that has one more device.
func (c *conn) replace(generation uint32, o object, device string) error {
	steps, err := c.record(o)
	if err != nil {
		return c.since(generation, err)
	}
	devices := append(o.devices(), nl.Text(deviceName, device))
	remove := step{msg: unix.NFT_MSG_DELCHAIN, attrs: o.attrs.Only(attrTable, unix.NFTA_CHAIN_HANDLE).Encode()}
	return c.commit(o.family, generation, append(script{remove}, steps.hookedTo(chain, devices...)...))
}
