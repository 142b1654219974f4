package main

import (
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/supervisor"
)

func TestCheckOnlyOneState(t *testing.T) {
	nics := []supervisor.Status{
		{NIC: "cured", Service: supervisor.OK},
		{NIC: "slow", Service: supervisor.Degraded},
		{NIC: "paused", Service: supervisor.Lost, Retired: true, PausedUntil: time.Unix(1, 0)},
		{NIC: "hung", Service: supervisor.Lost, Reason: "stall"},
		{NIC: "dead", Service: supervisor.Lost, Retired: true, Reason: "no response"},
	}
	for _, c := range []struct {
		state string
		nics  int
		grade grade
		text  string
	}{
		{"lost", 3, fine, ""},
		{"lost", 4, critical, "hung is lost: stall"},
		{"lost", 5, critical, "dead is lost and retired: no response; hung is lost: stall"},
		{"retired", 4, fine, ""},
		{"retired", 5, critical, "dead is lost and retired: no response"},
	} {
		whole := checkup{grade: warning, problems: []string{"cured has an open case"}, nics: nics[:c.nics], cases: 1}
		got := whole.only(c.state)
		if got.grade != c.grade || strings.Join(got.problems, "; ") != c.text || got.cases != 1 || len(got.nics) != c.nics || got.allClear != "only a paused NIC is "+c.state {
			t.Errorf("%s among %d NICs: got %+v", c.state, c.nics, got)
		}
	}
}

func TestACaseConcernsOnlyItsOwnPort(t *testing.T) {
	port := supervisor.Status{Address: "0000:01:00.0", MAC: "02:00:00:00:00:01"}
	for _, c := range []struct {
		address, mac string
		want         bool
	}{
		{port.Address, port.MAC, true},
		{port.Address, "", true},
		{port.Address, "02:00:00:00:00:02", false},
		{"0000:02:00.0", port.MAC, false},
	} {
		if got := concerns(fma.Case{Address: c.address, MAC: c.mac}, port); got != c.want {
			t.Errorf("a case of %s %s: got %v", c.address, c.mac, got)
		}
	}
}
