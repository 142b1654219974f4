package drivers

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var update = flag.Bool("update", false, "rewrite the tables of docs/drivers.md")

const (
	manual = "../../../docs/drivers.md"
	marker = "<!-- The rest is generated: go generate ./internal/diagnosis/drivers -->\n"
)

func TestTheManualIsCurrent(t *testing.T) {
	text, err := os.ReadFile(manual)
	if err != nil {
		t.Fatal(err)
	}
	prose, _, found := strings.Cut(string(text), marker)
	if !found {
		t.Fatalf("%s lacks the line %s", manual, marker)
	}
	want := prose + marker + tables()
	if *update {
		if err := os.WriteFile(manual, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if diff := cmp.Diff(string(text), want); diff != "" {
		t.Errorf("docs/drivers.md is stale; run: go generate ./internal/diagnosis/drivers\n%s", diff)
	}
}

type column struct {
	head string
	cell func(Driver) string
}

func tables() string {
	var studied, cured []Driver
	var ownSignatures, commonSignatures []string
	for _, d := range All() {
		if d.Counts.From != "" || d.Recovery.From != "" {
			studied = append(studied, d)
		}
		if d.Cure.For != nil {
			cured = append(cured, d)
		}
		if d.signatures != nil {
			ownSignatures = append(ownSignatures, names(d))
		} else if !d.software {
			commonSignatures = append(commonSignatures, names(d))
		}
	}
	studied = append(studied, Lookup("any other"))
	return section("Counting and evidence", studied, column{"tested", trial}, column{"counts a frame as sent", counting}, column{"evidence", evidence}) +
		section("Own recovery", studied, column{"left alone for", grace}, column{"shows as", signs}, column{"with a dead device", dead}) +
		section("Resets", studied, column{"link down also stops", reach}, column{"driver's resets", resets}, column{"reset while bound", resetsBound}) +
		section("Lasting cures", cured, column{"for", cureClasses}, column{"cure", func(d Driver) string { return d.Cure.What }}) +
		"\n## Log signatures\n\n| signatures | drivers, with their other names |\n|---|---|\n" +
		"| their own, and the [common ones](how-it-decides.md#the-kernel-log) | " + strings.Join(ownSignatures, ", ") + " |\n" +
		"| the common ones | " + strings.Join(commonSignatures, ", ") + ", and any other whose message names an interface |\n"
}

func section(title string, rows []Driver, columns ...column) string {
	var b strings.Builder
	fmt.Fprintf(&b, "\n## %s\n\n| driver |", title)
	for _, c := range columns {
		fmt.Fprintf(&b, " %s |", c.head)
	}
	fmt.Fprintf(&b, "\n|---|%s\n", strings.Repeat("---|", len(columns)))
	for _, d := range rows {
		fmt.Fprintf(&b, "| %s |", d.Name)
		for _, c := range columns {
			fmt.Fprintf(&b, " %s |", c.cell(d))
		}
		b.WriteString("\n")
	}
	return b.String()
}

func when(holds bool, text string) string {
	if holds {
		return text
	}
	return ""
}

// list joins the items that are not empty.
func list(none string, items ...string) string {
	items = slices.DeleteFunc(items, func(s string) bool { return s == "" })
	if len(items) == 0 {
		return none
	}
	return strings.Join(items, ", ")
}

func names(d Driver) string {
	return d.Name + when(d.aliases != nil, " (`"+strings.Join(d.aliases, "`, `")+"`)")
}

func trial(d Driver) string {
	if _, known := table[d.Name]; !known {
		return "no"
	}
	return [...]string{Read: "only read", Imitated: "imitated", Run: "has run"}[d.Trial]
}

func counting(d Driver) string {
	return [...]string{Late: "at completion, shown late", AtCompletion: "at completion", AtEnqueue: "at enqueue"}[d.Counts.Is]
}

func evidence(d Driver) string {
	return list("whatever it offers", when(d.BQL.Is, "BQL"), when(d.CheapCounters.Is, "cheap counters"), when(d.CheapStatistics.Is, "cheap statistics"),
		when(d.Dump.Is.Version != 0, "receiver's registers"))
}

func grace(d Driver) string {
	if d.Grace() == 0 {
		return "it has none"
	}
	return fmt.Sprintf("%g s", d.Grace().Seconds())
}

func signs(d Driver) string {
	if d.Recovery.From == "" {
		return "unknown"
	}
	shows := func(s Signs, text string) string { return when(d.Recovery.Is.Shows&s != 0, text) }
	return list("nothing", shows(LosesCarrier, "no carrier"), shows(HoldsRTNL, "RTNL held"), shows(Detaches, "detached"), shows(StopsDMA, "DMA off"),
		shows(BlocksConfig, "config reads wait"), shows(Recreates, "a new interface")) + when(d.Closes.Is, "; sets the interface down if it fails")
}

func dead(d Driver) string {
	if d.Dead.From == "" {
		return "unknown"
	}
	return [...]string{MayNeedFence: "may need the fence", TimesOut: "times out", Hangs: "hangs, fence or not"}[d.Dead.Is]
}

func reach(d Driver) string {
	return [...]string{WholePort: "any VFs and RDMA", InterfaceAlone: "nothing", ByFlag: "RDMA; VFs with `link-down-on-close`", Lower: "the VF below it"}[d.LinkDown.Is]
}

func resets(d Driver) string {
	return list("none known",
		when(d.Reporters.Is != "", "health recovery of `"+strings.ReplaceAll(d.Reporters.Is, " ", "` and `")+"`"),
		when(d.Reload.From != "", [...]string{AsOffered: "devlink reload", WithoutVFs: "devlink reload if it has no VFs"}[d.Reload.Is]),
		[...]string{MayReset: "ethtool reset if offered", NoReset: "", ResetAll: "ethtool reset"}[d.Reset.Is])
}

func resetsBound(d Driver) string { return list("no", when(d.ResetsBound.Is, "yes")) }

func cureClasses(d Driver) string {
	var classes []string
	for _, class := range d.Cure.For {
		classes = append(classes, "`"+strings.SplitN(string(class), ".", 3)[2]+"`")
	}
	return strings.Join(classes, ", ")
}
