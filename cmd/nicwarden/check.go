package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/base/nicname"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A grade is a monitoring plugin's exit code.
type grade int

const (
	fine grade = iota
	warning
	critical
	unknown
)

func (g grade) String() string { return [...]string{"OK", "WARNING", "CRITICAL", "UNKNOWN"}[g] }

// A checkup is the result of check.
type checkup struct {
	grade    grade
	problems []string // gravest first
	nics     []supervisor.Status
	cases    int
	allClear string // what to say if all is well, if not how many NICs are in service
}

func (c *checkup) note(g grade, text string) {
	at := len(c.problems)
	if g > c.grade || g == critical {
		at = 0
	}
	c.grade, c.problems = max(c.grade, g), slices.Insert(c.problems, at, text)
}

func (c *checkup) noteLost(s supervisor.Status) {
	state := " is lost: "
	if s.Retired {
		state = " is lost and retired: "
	}
	c.note(critical, s.NIC+state+s.Reason)
}

// onlyStates are the values of --only. Each ends by itself, which an open case does not.
var onlyStates = map[string]func(supervisor.Status) bool{
	"lost":    func(s supervisor.Status) bool { return s.Service == supervisor.Lost },
	"retired": func(s supervisor.Status) bool { return s.Retired },
}

// only drops every finding but the NICs in one state.
func (c checkup) only(state string) checkup {
	if c.grade == unknown {
		return c
	}
	narrow := checkup{nics: c.nics, cases: c.cases, allClear: "no NIC is " + state}
	for _, s := range c.nics {
		switch {
		case !onlyStates[state](s):
		case s.PausedUntil.IsZero():
			narrow.noteLost(s)
		default:
			narrow.allClear = "only a paused NIC is " + state
		}
	}
	return narrow
}

func (a *app) checkCommand() *cobra.Command {
	var npd bool
	var only string
	cmd := &cobra.Command{
		Use: "check [NIC]", Short: "Print one line and exit as a monitoring plugin does", Args: wants(0, 1),
		Long: "Print one line, and exit with 0 if all is well, 1 for a warning, 2 if service is lost,\nor 3 if the daemon cannot be asked.",
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), 5*time.Second)
			defer cancel()
			c := a.examine(ctx, strings.Join(args, ""))
			if only != "" {
				c = c.only(only)
			}
			code := exitCode(c.grade)
			if npd {
				code = [...]exitCode{fine: 0, warning: 1, critical: 1, unknown: 2}[c.grade]
			}
			if err := a.printCheckup(c, npd); err != nil || code == 0 {
				return err
			}
			return code
		},
	}
	cmd.Flags().BoolVar(&npd, "npd", false, "use node-problem-detector's codes: 0 for well, 1 for any problem, 2 for unknown")
	cmd.Flags().Func("only", "report nothing but NICs in this `state`: lost or retired", func(state string) error {
		only = state
		if onlyStates[state] == nil {
			return errors.New("use lost or retired")
		}
		return nil
	})
	return cmd
}

func (a *app) examine(ctx context.Context, name string) (c checkup) {
	client := control.Client{Socket: a.socket, Warn: func(text string) { c.note(warning, text) }}
	for s, err := range control.Call[supervisor.Status](ctx, client, control.Status, control.Request{NIC: name}) {
		// Nobody has named a NIC that is only observed, so it may be an unused port.
		switch wanted := !s.Observe || name != ""; {
		case err != nil:
			return a.unexamined(ctx, name, err)
		case !s.PausedUntil.IsZero(): // Someone is at work on it, and printCheckup says so.
		case s.Service == supervisor.Lost:
			c.noteLost(s)
		case s.Service == supervisor.Degraded:
			c.note(warning, s.NIC+" is degraded: "+s.Reason)
		case s.Service == supervisor.Absent && wanted:
			c.note(warning, s.NIC+" is absent")
		case s.Link == "down" && wanted:
			c.note(warning, s.NIC+" has no link")
		}
		c.nics = append(c.nics, s)
	}
	client.Warn = func(string) {} // They are the same again.
	for f, err := range control.Call[fma.Case](ctx, client, control.Faults, control.Request{}) {
		if err != nil {
			return checkup{grade: unknown, problems: []string{err.Error()}}
		}
		if f.State == fma.Open && (name == "" || concerns(f, c.nics[0])) {
			c.cases++
			if f.Class == fma.DeviceMissing {
				c.note(warning, f.NIC+" is missing: "+f.Problem)
			} else {
				c.note(warning, f.NIC+" has an open case: "+string(f.Class))
			}
		}
	}
	if len(c.nics) == 0 {
		c.note(warning, "no NIC is supervised")
	}
	return c
}

// concerns tells apart ports that share a PCI function. A missing NIC's case may have no MAC.
func concerns(c fma.Case, s supervisor.Status) bool {
	return c.Address == s.Address && (c.MAC == "" || c.MAC == s.MAC)
}

// unexamined is the result if the daemon has no status to give, as for a NIC that never came up.
func (a *app) unexamined(ctx context.Context, name string, why error) checkup {
	for f, err := range control.Call[fma.Case](ctx, a.quietClient(), control.Faults, control.Request{}) {
		if err == nil && f.State == fma.Open && f.Class == fma.DeviceMissing && nicname.Matches(name, f.NIC, f.Address, f.MAC) {
			return checkup{grade: warning, problems: []string{f.NIC + " is missing: " + f.Problem}, cases: 1}
		}
	}
	return checkup{grade: unknown, problems: []string{why.Error()}}
}

func (a *app) printCheckup(c checkup, npd bool) error {
	text := strings.Join(c.problems, "; ")
	count := map[supervisor.Service]int{}
	for _, s := range c.nics {
		count[s.Service]++
	}
	if c.grade == fine {
		text = cmp.Or(c.allClear, fmt.Sprintf("%d of %d NICs are in service", count[supervisor.OK], len(c.nics)))
	}
	for _, s := range c.nics {
		if !s.PausedUntil.IsZero() {
			text += fmt.Sprintf("; %s is %s (service %s, link %s)", s.NIC, pausedUntil(s), s.Service, s.Link)
		}
	}
	if a.json {
		return printJSON(a.stdout, map[string]string{"status": strings.ToLower(c.grade.String()), "detail": text})
	}
	// A bar would start the performance data.
	text = printable(strings.ReplaceAll(text, "|", "/"))
	if !npd {
		text = fmt.Sprintf("NICWARDEN %s - %s", c.grade, text)
		if c.grade != unknown {
			text += fmt.Sprintf(" | nics=%d lost=%d degraded=%d cases=%d", len(c.nics), count[supervisor.Lost], count[supervisor.Degraded], c.cases)
		}
	}
	_, err := fmt.Fprintln(a.stdout, text)
	return err
}
