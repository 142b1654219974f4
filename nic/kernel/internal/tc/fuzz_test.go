package tc

import (
	"context"
	"testing"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/programs"
)

// mute returns a session whose requests never reach the kernel.
func mute(f *testing.F) session {
	ctx, cancel := context.WithCancel(f.Context())
	cancel()
	c, err := nl.Dial(ctx)
	if err != nil {
		f.Skip(err)
	}
	f.Cleanup(c.Close)
	return session{c: c, index: 1, names: &rig{c: c}}
}

func FuzzStored(f *testing.F) {
	s := mute(f)
	f.Add([]byte(`{"kind":"fq_codel","options":"BQABAAEAAAA="}`), []byte(`{"stab":"AQ=="}`))
	f.Add([]byte(`{"kind":"flower","type":44,"actions":[{"kind":"police","options":"BQABAAEAAAA="},{"kind":"mirred","to":""}]}`), []byte(`{"bindings":[{}]}`))
	f.Add([]byte(`{"from":"a","actions":{"-1":{}}}`), []byte{})
	f.Fuzz(func(_ *testing.T, data, recipe []byte) {
		want := nic.Settings{"k": {Data: data, Recipe: recipe}}
		if e, err := decode(want["k"]); err == nil {
			_ = session{s.c, s.index, s.names, &programs.Holder{}}.put(e, want["k"])
		}
		_ = s.revive(want["k"], map[string][]entry{"a": {{}}})
	})
}

func FuzzDumped(f *testing.F) {
	s := mute(f)
	short := nl.Attrs{nl.Raw(1, []byte{1}), nl.Raw(2, []byte{1})}
	f.Add("htb", short.Encode())
	for _, kind := range []string{"police", "mirred", "bpf"} {
		f.Add("u32", nl.Attrs{nl.Nest(7, nl.Nest(1, nl.Text(actKind, kind), nl.Nest(actOptions, short...)))}.Encode())
	}
	f.Fuzz(func(_ *testing.T, kind string, options []byte) {
		m := nl.TCMessage(1, 1, 1, 1, nl.Text(nl.TCAKind, kind), nl.Raw(nl.TCAOptions, options))
		rankByDepth([]entry{qdiscEntry(m)})
		filters, _ := s.untangleU32([]entry{hook{}.entry(0, m)})
		for _, e := range filters {
			_ = s.cleanFilter(&e)
		}
	})
}
