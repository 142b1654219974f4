package nft

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func sample(k *kind, hook uint32, name string) object {
	return object{k, unix.NFPROTO_NETDEV, nl.Attrs{
		nl.Text(attrTable, "t"), nl.Text(k.name, name),
		nl.Nest(k.hook, be32(hookNumber, hook), nl.Nest(k.devices, nl.Text(deviceName, "eth1"), nl.Text(devicePrefix, "enp"))),
	}}
}

func TestHooks(t *testing.T) {
	for device, want := range map[string]bool{"eth1": true, "eth10": false, "enp1s0": true, "en": false} {
		if got := sample(chain, 0, "c").hooks(device); got != want {
			t.Errorf("hooks(%s) = %v", device, got)
		}
	}
}

func TestKeys(t *testing.T) {
	for _, tt := range []struct {
		o       object
		key     string
		inbound bool
	}{
		{sample(chain, unix.NF_NETDEV_INGRESS, "egress"), "nft/chain netdev t egress", true},
		{sample(chain, unix.NF_NETDEV_INGRESS, "a b\n"), `nft/chain netdev t "a b\n"`, true},
		{sample(chain, unix.NF_NETDEV_EGRESS, "ingress"), "nft/egress chain netdev t ingress", false},
		{sample(flowtable, unix.NF_NETDEV_INGRESS, "f"), "nft/flowtable netdev t f", false},
	} {
		if key := tt.o.key(); key != tt.key || Inbound(key) != tt.inbound {
			t.Errorf("key = %s, inbound %v; want %s, %v", key, Inbound(key), tt.key, tt.inbound)
		}
	}
}

func FuzzStored(f *testing.F) {
	for _, k := range []*kind{chain, flowtable} {
		o := sample(k, 0, "c")
		f.Add(o.identity(), script{{msg: k.create, attrs: o.attrs.Encode()}, {msg: unix.NFT_MSG_NEWRULE}}.encode())
	}
	f.Fuzz(func(t *testing.T, data, recipe []byte) {
		id, err := identify(data)
		if err != nil {
			return
		}
		_ = id.attrs.Encode()
		steps, err := decode(id.kind, recipe)
		if err != nil {
			return
		}
		for _, s := range steps.hookedTo(id.kind, nl.Text(deviceName, "eth0")) {
			if _, ok := creations[s.msg]; !ok {
				t.Errorf("a recipe may hold message %d", s.msg)
			}
		}
	})
}
