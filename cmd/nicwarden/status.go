package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/base/nicname"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A nicStatus is a NIC's status, with its open cases.
type nicStatus struct {
	supervisor.Status
	Cases []openCase `json:"open_cases,omitempty"`
}

type openCase struct {
	UUID    string    `json:"uuid"`
	Class   fma.Class `json:"class"`
	Problem string    `json:"problem"`
}

func (c openCase) String() string {
	return fmt.Sprintf("%s (%s); see 'nicwarden faults %.8s'", c.Problem, c.Class, c.UUID)
}

func briefCase(c fma.Case) openCase { return openCase{c.UUID, c.Class, c.Problem} }

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use: "status [NIC]", Short: "Show how each NIC is now", Args: wants(0, 1),
		Long: "Show how each NIC is now: whether it is in service, its link, the resets that it may get, and its last fault.\n\n" +
			"Its checks are the ways in which a hang can be seen. Open cases are shown too, also those of a NIC that is missing.",
		RunE: func(cmd *cobra.Command, args []string) error { return a.status(cmd.Context(), strings.Join(args, "")) },
	}
}

func (a *app) status(ctx context.Context, name string) error {
	nics, err := collect(call[supervisor.Status](ctx, a, control.Status, control.Request{NIC: name}))
	if err != nil && name == "" {
		return err
	}
	cases, casesErr := collect(control.Call[fma.Case](ctx, a.quietClient(), control.Faults, control.Request{})) // Its warnings are the same again.
	for _, text := range quickly[string](ctx, a, control.Notices, control.Request{}) {
		a.warn(text)
	}
	all, others := withCases(nics, cases)
	if name != "" {
		others = slices.DeleteFunc(others, func(c fma.Case) bool { return !nicname.Matches(name, c.NIC, c.Address, c.MAC) })
	}
	switch {
	case err != nil && len(others) > 0:
		return fmt.Errorf("%s is not supervised, and has an open case: %s", name, briefCase(others[0]))
	case err != nil:
		return err
	case casesErr != nil:
		a.warn("open cases are left out: " + casesErr.Error())
	}
	for _, c := range others {
		if a.json { // Each line there is of a supervised NIC.
			a.warn(fmt.Sprintf("%s is not supervised, and has an open case: %s", c.NIC, briefCase(c)))
		}
	}
	return show(a, control.List(all, nil), func(row func(...string), all []nicStatus) {
		statusTable(row, all)
		for _, c := range others {
			row()
			row(c.NIC, strings.TrimSpace(c.Driver+" "+c.Address))
			row("  mode", "not supervised")
			row("  open case", briefCase(c).String())
		}
	})
}

// withCases also returns the open cases of none of the NICs, such as one that never came up.
func withCases(nics []supervisor.Status, cases []fma.Case) (all []nicStatus, others []fma.Case) {
	for _, s := range nics {
		all = append(all, nicStatus{Status: s})
	}
	for _, c := range cases {
		switch i := slices.IndexFunc(nics, func(s supervisor.Status) bool { return s.Address == c.Address && s.MAC == c.MAC }); {
		case c.State != fma.Open:
		case i < 0:
			others = append(others, c)
		default:
			all[i].Cases = append(all[i].Cases, briefCase(c))
		}
	}
	return all, others
}

func statusTable(row func(...string), all []nicStatus) {
	for i, s := range all {
		if i > 0 {
			row()
		}
		service, mode := string(s.Service), "armed"
		if s.Reason != "" {
			service += ": " + s.Reason
		}
		switch {
		case s.Observe:
			mode = "observing"
		case s.Retired:
			mode = "retired; see 'nicwarden faults'"
		case s.DropMode:
			mode += ", and dropping outgoing frames while it is recovered"
		}
		if !s.PausedUntil.IsZero() {
			mode = pausedUntil(s.Status) + ", then " + mode + "; 'nicwarden resume " + s.NIC + "' ends the pause"
		}
		row(s.NIC, strings.Join(strings.Fields(s.Driver+" "+s.Address+" "+s.MAC+" "+s.Model), " "))
		row("  service", service)
		for _, c := range s.Cases {
			row("  open case", c.String())
		}
		if s.Speed > 0 && s.Link == "up" {
			s.Link += fmt.Sprintf(", %d Mb/s", s.Speed)
		}
		row("  link", s.Link)
		row("  mode", mode)
		if s.DriverPID != 0 {
			row("  driver pid", strconv.Itoa(s.DriverPID))
		}
		if len(s.Managers) > 0 {
			row("  managed by", strings.Join(s.Managers, ", "))
		}
		row("  checks", strings.Join(s.Checks, " "))
		row("  sampled by", strings.TrimSuffix(s.Sampling+"; "+s.SamplingNote, "; "))
		row("  may reset by", strings.Join(rungNames(s.Rungs), " "))
		for _, rung := range slices.DeleteFunc(nic.Ladder(), func(r nic.Rung) bool { return s.RungNotes[r] == "" }) {
			row("    "+string(rung), s.RungNotes[rung])
		}
		for _, what := range s.Unreplayable {
			row("  a reset may lose", what)
		}
		row("  resets", fmt.Sprintf("%d, with %d frames dropped", s.Resets, s.Dropped))
		if f := s.LastFault; f != nil {
			row("  last fault", fmt.Sprintf("%s %s: %s", f.Time.Local().Format(timeLayout), f.Class, f.Detail))
		} else {
			row("  last fault", "none")
		}
	}
}
