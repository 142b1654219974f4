package settings

import (
	"slices"
	"strings"
	"testing"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// The table is laid out as by pppoe_seq_show.
func TestAPPPoESessionIsNamedUntilItIsDialledAgain(t *testing.T) {
	k := &Keeper{Host: &Host{}}
	read := func(rows string) nic.Settings {
		j := &job{Keeper: k}
		j.home = j.newStack(nil, "")
		j.home.sessions = []byte("Id       Address              Device\n" + rows)
		j.nic = j.home.add(nl.Link{Name: "eth0"}, "")
		j.home.add(nl.Link{Name: "eth0.7"}, upperPrefix("eth0.7"))
		all := newFound()
		for _, link := range j.home.links {
			must(t, link.readAll([]*section{sessionSection}, all, nic.ScopeHost))
		}
		return all.Settings
	}
	const others = "00000300 02:00:00:00:00:01    veth0\n00000400 02:00:00:00:00:01   eth0.8\n"
	before := read(others + "00000100 02:00:00:00:00:01     eth0\n00000200 02:00:00:00:00:01   eth0.7\n")
	both := []string{"pppoe", "upper/eth0.7/pppoe"}

	k.summarise(nil, before)
	if summary := k.Summary(); !slices.Equal(summary.Sessions, both) || summary.Unreplayable != nil {
		t.Errorf("even link down ends them, but the summary is %+v", summary)
	}
	if missing := before.Missing(read(others)); !slices.Equal(missing, both) {
		t.Errorf("%v are missing", missing)
	}
	if pending, _, _ := k.Review(t.Context(), "eth0", before); !strings.Contains(strings.Join(pending, ""), "pppoe, upper/eth0.7/pppoe (restart the program") {
		t.Errorf("got %q", pending)
	}
	if missing := before.Missing(read("00000500 02:00:00:00:00:02     eth0\n")); !slices.Equal(missing, both[1:]) {
		t.Errorf("with one dialled again, %v are missing", missing)
	}
}
