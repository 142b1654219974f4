package dcb

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/testrig/testns"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

func TestMain(m *testing.M) { testns.Main(m) }

// A driver answers as the kernel does, by the numbers of linux/dcbnl.h.
type driver struct {
	mode   []byte
	ieee   map[uint16][]byte
	refuse uint16   // an attribute that it cannot set
	set    []uint16 // the attributes that it was given
}

func (d *driver) port() port { return port{"eth0", d.get} }

func (d *driver) get(t uint16, m nl.Message) (nl.Message, error) {
	request := nl.Parse(m.Attrs.Encode())
	var reply nl.Attrs
	switch command := m.Header[1]; {
	case request.Text(1) != "eth0":
		return nl.Message{}, unix.ENODEV
	case t == unix.RTM_GETDCB && command == 21:
		var ieee nl.Attrs
		for attr, data := range d.ieee {
			ieee = append(ieee, nl.Raw(attr, data))
		}
		reply = nl.Attrs{nl.Raw(13, ieee.Encode())}
		if d.mode != nil {
			reply = append(reply, nl.Raw(14, d.mode))
		}
	case t == unix.RTM_SETDCB && command == 23 && d.refuse == 14:
		reply = nl.Attrs{nl.Raw(14, []byte{1})}
	case t == unix.RTM_SETDCB && command == 23:
		d.mode, reply = request.Bytes(14), nl.Attrs{nl.Raw(14, []byte{0})}
	case t == unix.RTM_SETDCB && (command == 20 || command == 27):
		reply = nl.Attrs{nl.Raw(13, []byte{-uint8(d.change(request.Nested(13)[0], command == 27))})}
	default:
		return nl.Message{}, unix.EOPNOTSUPP
	}
	return nl.Message{Header: m.Header, Attrs: reply}, nil
}

func (d *driver) change(a netlink.Attribute, remove bool) unix.Errno {
	attr := nl.Type(a)
	d.set = append(d.set, attr)
	if attr == d.refuse {
		return unix.EINVAL
	}
	if attr != 3 && attr != 12 {
		d.ieee[attr] = a.Data
		return 0
	}
	table, entry := nl.Parse(d.ieee[attr]), nl.Parse(a.Data)[0]
	switch i := slices.IndexFunc(table, func(a netlink.Attribute) bool { return slices.Equal(a.Data, entry.Data) }); {
	case remove && i < 0:
		return unix.ENOENT
	case remove:
		table = slices.Delete(table, i, i+1)
	case i >= 0:
		return unix.EEXIST
	default:
		table = slices.Insert(table, 0, entry)
	}
	d.ieee[attr] = table.Encode()
	return 0
}

func app(selector, priority uint8, protocol uint16) netlink.Attribute {
	return nl.Raw(1, nl.Native.AppendUint16([]byte{selector, priority}, protocol))
}

// fresh is a port after a reset, with its firmware in charge.
func fresh() *driver {
	return &driver{mode: []byte{0x0c}, ieee: map[uint16][]byte{
		1: make([]byte, 59), 2: make([]byte, 136), 7: make([]byte, 64), 8: make([]byte, 360), 10: make([]byte, 44),
		3: nl.Attrs{app(1, 3, 0x8906), app(5, 6, 48)}.Encode(), 11: nil, 12: nil,
		4: make([]byte, 59), 9: make([]byte, 96), // the peer's ETS, and QCN's counters
	}}
}

func configured() *driver {
	d := fresh()
	d.mode = []byte{0x09}
	d.ieee[1][3], d.ieee[1][4], d.ieee[1][19], d.ieee[1][20], d.ieee[1][30] = 60, 40, 2, 2, 1
	d.ieee[2][1], d.ieee[2][8], d.ieee[2][135] = 1<<3, 99, 99
	nl.Native.PutUint16(d.ieee[2][4:], 7)
	nl.Native.PutUint64(d.ieee[7][8:], 1000)
	copy(d.ieee[10], append([]byte{0, 0, 0, 1, 0, 0, 0, 0}, nl.Words(100, 200, 0, 0, 0, 0, 0, 0, 999)...))
	d.ieee[3] = nl.Attrs{app(5, 6, 48), app(5, 3, 26), app(3, 3, 4791)}.Encode()
	d.ieee[11] = nl.Attrs{nl.Raw(2, []byte{255}), nl.Raw(1, []byte{5})}.Encode()
	d.ieee[12] = nl.Attrs{app(5, 3, 24)}.Encode()
	return d
}

func mustRead(t *testing.T, d *driver) nic.Settings {
	t.Helper()
	settings, err := d.port().read()
	if err != nil {
		t.Fatal(err)
	}
	return settings
}

func TestRead(t *testing.T) {
	got := map[string]string{}
	for key, s := range mustRead(t, configured()) {
		got[key] = s.Value
	}
	if diff := cmp.Diff(map[string]string{
		"dcb.dcbx":     "host ieee",
		"dcb.ets":      "willing 0 tc-bw [60 40 0 0 0 0 0 0] tc-tsa [2 2 0 0 0 0 0 0] prio-tc [0 0 0 1 0 0 0 0]",
		"dcb.maxrate":  "[0 1000 0 0 0 0 0 0] kbit/s",
		"dcb.qcn":      "rpg-enable [0 0 0 0 0 0 0 0]",
		"dcb.pfc":      "priorities [3] delay 7",
		"dcb.buffer":   "prio-buffer [0 0 0 1 0 0 0 0] buffer-size [100 200 0 0 0 0 0 0]",
		"dcb.app":      "dgram-port 4791:3, dscp 26:3, dscp 48:6",
		"dcb.rewr":     "dscp 24:3",
		"dcb.apptrust": "pcp, dscp",
	}, got); diff != "" {
		t.Error(diff)
	}
}

func TestOnlyWhatTheHostManagesIsRead(t *testing.T) {
	for name, tt := range map[string]struct {
		mode []byte
		keys int
	}{
		"firmware": {[]byte{0x0c}, 0}, "driver": {[]byte{0x0a}, 0}, "both": {[]byte{0x0b}, 0}, "off": {[]byte{0}, 0},
		"CEE": {[]byte{0x05}, 1}, "CEE and IEEE": {[]byte{0x0d}, 9}, "no mode": {nil, 8},
	} {
		d := configured()
		d.mode = tt.mode
		if got := mustRead(t, d); len(got) != tt.keys {
			t.Errorf("%s: read %q", name, slices.Sorted(maps.Keys(got)))
		}
	}
}

func TestReplay(t *testing.T) {
	want, d := mustRead(t, configured()), fresh()
	if err := d.port().apply(want, want.Missing(mustRead(t, d))); err != nil {
		t.Fatal(err)
	}
	d.ieee[2][9]++   // a pause frame
	d.ieee[10][41]++ // the total
	if missing := want.Missing(mustRead(t, d)); len(missing) > 0 {
		t.Errorf("still missing: %q", missing)
	}
	if order := []uint16{1, 7, 2, 10, 12, 3, 3, 3, 11}; !slices.Equal(d.set, order) {
		t.Errorf("set %d, want %d", d.set, order)
	}
}

func TestARefusalIsNamedAndStopsNothing(t *testing.T) {
	want, d := mustRead(t, configured()), fresh()
	d.refuse = 1
	if err := d.port().apply(want, want.Missing(nil)); !errors.Is(err, unix.EINVAL) || !strings.HasPrefix(err.Error(), "dcb.ets: ") {
		t.Errorf("apply = %v", err)
	}
	if missing := want.Missing(mustRead(t, d)); !slices.Equal(missing, []string{"dcb.ets"}) {
		t.Errorf("missing = %q", missing)
	}
}

func TestFirmwareThatStaysInChargeIsLeftAlone(t *testing.T) {
	want, d := mustRead(t, configured()), fresh()
	d.refuse = 14
	if err := d.port().apply(want, want.Missing(nil)); err == nil || len(d.set) > 0 {
		t.Errorf("apply = %v, and set %d", err, d.set)
	}
}

func TestADriverWithoutDCB(t *testing.T) {
	testns.Veth(t, "nic0")
	c, err := nl.Dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	if got, err := Read(c, "nic0"); err != nil || len(got) > 0 {
		t.Errorf("Read = %v, %v", got, err)
	}
	if want := mustRead(t, configured()); Apply(c, "nic0", want, want.Missing(nil)) == nil {
		t.Error("Apply succeeded")
	}
}

func FuzzReplay(f *testing.F) {
	for attr, data := range configured().ieee {
		f.Add(attr, data)
	}
	f.Fuzz(func(t *testing.T, attr uint16, data []byte) {
		if len(data) > 4096 {
			return
		}
		d := configured()
		d.ieee[attr] = data
		want := mustRead(t, d)
		for key := range want {
			want[key] = nic.Setting{Data: data}
		}
		delete(want, keyDCBX)
		_ = d.port().apply(want, want.Missing(nil))
	})
}
