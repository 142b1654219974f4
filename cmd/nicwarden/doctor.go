package main

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/internal/base/timeline"
	"github.com/nicwarden/nicwarden/internal/daemon"
	"github.com/nicwarden/nicwarden/internal/daemon/config"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/internal/daemon/doctor"
	"github.com/nicwarden/nicwarden/internal/diagnosis/forecast"
	"github.com/nicwarden/nicwarden/nic"
)

func (a *app) doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor [NIC...]",
		Short: "Say what arming each NIC would do on this host, and change nothing",
		Long: "Say what would happen if a NIC were armed, that is, if the daemon were allowed to reset it: which faults\n" +
			"it would notice, which resets it would try and what each would cost, and what it could not cure. Each NIC\n" +
			"gets a verdict, and the lines of config that arm it. Other NICs are taken to be as the config file has them.\n\n" +
			"It needs no daemon, sends no frame and changes nothing. Without root it says what it could not see.",
		Example: "  sudo nicwarden doctor\n  sudo nicwarden doctor eth0 --config ./new.toml",
		RunE: func(cmd *cobra.Command, names []string) error {
			c, err := config.Source{Path: a.config}.Load()
			if err != nil {
				return err
			}
			reports, err := daemon.Examine(cmd.Context(), c, names, a.warn)
			if err != nil {
				return err
			}
			if len(reports) == 0 {
				return errors.New("this host has no physical Ethernet NIC; to examine a virtual one, name it")
			}
			return show(a, control.List(reports, nil), doctorTable)
		},
	}
}

var (
	checkMeanings = map[string]string{
		"tx-queues": "a queue stops sending", "tx-counters": "the count of frames sent stands still", "tx-probe": "a test frame is not sent",
		"rx-drops": "frames are missed, and none arrives", "rx-registers": "the receiver is off, or has no buffers", "rx-neighbours": "no neighbour answers",
		"command": "the driver does not answer", "link-quality": "the link flaps, slows down or damages frames",
		"devlink-health": "the driver reports an error", "virtio-status": "the device says that it has stopped",
		"pci-config": "the device is disabled, or off its bus", "pci-status": "the device flags a bus error", "pcie-link": "the PCIe link narrows or slows down",
		"aer": "the device logs a PCIe error", "aer-upstream": "the port above it logs a PCIe error",
	}
	verdicts = map[doctor.Verdict]string{
		doctor.Yes: "fit to arm", doctor.Careful: "fit to arm, if you accept this:",
		doctor.No: "arming it would not work:", doctor.Unknown: "cannot tell:",
	}
	modes = map[doctor.Mode]string{
		doctor.Armed: "armed: the daemon resets it when it fails", doctor.Observed: "observed: the daemon reports its faults, and resets nothing",
		doctor.Unwatched: "not watched", doctor.Driven: "driven by nicwarden's own driver",
	}
)

// doctorTable has one column of labels. A row of one cell ends the column, so each section has its own width.
func doctorTable(row func(...string), all []doctor.Report) {
	for i, r := range all {
		if i > 0 {
			row()
		}
		row(cmp.Or(r.NIC, "(no interface)") + ": " + strings.Join(strings.Fields(r.Driver+" "+r.Address+" "+r.MAC+" "+r.Model), " "))
		row("  in the config", modes[r.Mode])
		if r.Tested != "" {
			printFacts(row, r)
			printChecks(row, r)
			printRungs(row, r)
			printOutlooks(row, r.Faults)
		}
		printVerdict(row, r)
	}
	printConfig(row, all)
}

func printFacts(row func(...string), r doctor.Report) {
	row("  link", r.Link)
	switch {
	case len(r.Managers) > 0:
		row("  managed by", strings.Join(r.Managers, ", "))
	case r.Unread == nil:
		row("  managed by", "no program that nicwarden knows, so it puts all settings back itself")
	}
	row("  tested", r.Tested.Describe())
	if c := r.Cure; c != nil {
		row("  known trouble", strings.ReplaceAll(strings.Join(c.Trouble, ", "), "ereport.io.", ""))
		if c.InPlace {
			row("  lasting cure", "is in place: "+c.What)
		} else {
			row("  lasting cure", "if that happens, "+c.What+": "+c.Shell)
		}
	}
	for _, what := range r.Unseen {
		row("  could not see", what)
	}
}

func printChecks(row func(...string), r doctor.Report) {
	row()
	row("  Checks that would watch it, and what each notices:")
	for _, check := range r.Checks {
		row("    "+check, checkMeanings[check])
	}
	printLacks(row, slices.Sorted(maps.Keys(r.MissingChecks)), r.MissingChecks)
}

// printLacks gives each reason once, with all that it rules out.
func printLacks[Name ~string](row func(...string), order []Name, why map[Name]string) {
	var reasons []string
	names := map[string][]string{}
	for _, name := range order {
		if reason := why[name]; reason != "" {
			if names[reason] == nil {
				reasons = append(reasons, reason)
			}
			names[reason] = append(names[reason], string(name))
		}
	}
	for _, reason := range reasons {
		row("    Not " + strings.Join(names[reason], ", ") + ": " + reason)
	}
}

func printRungs(row func(...string), r doctor.Report) {
	row()
	row("  Resets (rungs) that it may get, least harmful first. Each stops traffic, and then the settings are put back:")
	for _, e := range r.Effects {
		costs := []string{"makes the interface anew"}
		if e.KeepsInterface {
			costs[0] = "keeps the interface"
		}
		add := func(verb string, names []string) {
			if len(names) > 0 {
				costs = append(costs, verb+" "+doctor.Abridge(names))
			}
		}
		add("also resets", e.Resets)
		add("interrupts", e.Interrupts)
		add("destroys", e.Destroys)
		if e.Note != "" {
			costs = append(costs, e.Note)
		}
		row("    "+string(e.Rung), timeline.RungMeaning(string(e.Rung))+": "+strings.Join(costs, "; "))
	}
	printLacks(row, nic.Ladder(), r.MissingRungs)
}

func printOutlooks(row func(...string), all []forecast.Outlook) {
	row()
	row("  What each fault would get, until one reset cures it:")
	fenced := false
	for _, o := range all {
		response := strings.Join(rungNames(o.Rungs), ", then ")
		switch {
		case o.StaysLost:
			response = "STAYS LOST: " + o.Why
		case response == "":
			response = "no reset: " + o.Why
		case o.Why != "":
			response += ", " + o.Why
		}
		fenced = fenced || strings.Contains(response, "fence") || strings.Contains(response, "RTNL")
		row("    "+o.Fault, o.Means, response)
	}
	if fenced {
		row("    (A driver that waits for a dead device holds the RTNL lock, which 'ip' needs. A fence hides the device, to end the wait.)")
	}
}

func printVerdict(row func(...string), r doctor.Report) {
	row()
	row("  Verdict: " + verdicts[r.Verdict])
	for _, concern := range r.Concerns {
		row("    - " + concern)
	}
}

// printConfig gives the lines of all NICs as one text, which can be pasted whole.
func printConfig(row func(...string), all []doctor.Report) {
	fit := slices.DeleteFunc(slices.Clone(all), func(r doctor.Report) bool { return r.Config == nil })
	if len(fit) == 0 {
		return
	}
	entry := func(comment string, lines []string) {
		row()
		row("    # " + comment)
		for _, line := range lines {
			row("    " + line)
		}
	}
	row()
	row("Observe for some days first: start the daemon with 'systemctl enable --now nicwarden', and watch 'nicwarden incidents'.")
	row("To arm, add this to the end of " + fit[0].ConfigFile + ", and run 'systemctl reload nicwarden':")
	if first := fit[0].ConfigFirst; first != nil {
		entry("Keeps the other NICs watched. Add it only once, as the first entry.", first)
	}
	for _, r := range fit {
		entry("Arms "+r.NIC+".", r.Config)
		if r.Cure != nil {
			for _, pin := range r.Cure.Pins {
				row("    # " + pin + "   # the lasting cure")
			}
		}
	}
	row()
	row("Then rehearse with 'nicwarden reset NIC', while you have a console: nicwarden has run on emulated NICs only.")
}
