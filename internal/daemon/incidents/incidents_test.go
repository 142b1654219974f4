package incidents

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
)

var noon = time.Date(2020, 12, 20, 12, 0, 0, 0, time.UTC)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, path string) *ereports.Log {
	log, err := ereports.Open(path)
	must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	return log
}

// history posts a line for each ereport: seconds after noon, ID, NIC, class, evidence, then "|" and the detail.
func history(t testing.TB, text string) *ereports.Log {
	log := open(t, filepath.Join(t.TempDir(), "ereports.db"))
	for line := range strings.Lines(strings.TrimSpace(text)) {
		head, detail, _ := strings.Cut(line, "|")
		e := ereports.Ereport{Detail: strings.TrimSpace(detail), Driver: "e1000e", Evidence: map[string]string{}}
		var seconds int
		_, err := fmt.Sscan(head, &seconds, (*uint64)(&e.ENA), &e.NIC, &e.Class)
		must(t, err)
		for _, pair := range strings.Fields(head)[4:] {
			key, value, _ := strings.Cut(pair, "=")
			e.Evidence[key] = strings.ReplaceAll(value, "~", " ")
		}
		e.Time, e.Address, e.Fatal, e.Class = noon.Add(time.Duration(seconds)*time.Second), "bus/"+e.NIC, e.Class == "device.stall", "ereport.io."+e.Class
		e.Class = ereports.Class(strings.Replace(string(e.Class), "io.nicwarden.", "nicwarden.", 1))
		log.Post(e)
	}
	return log
}

func list(t testing.TB, log *ereports.Log, q ereports.Query) (all []Incident) {
	for i, err := range List(log, q) {
		must(t, err)
		all = append(all, i)
	}
	return all
}

func brief(all []Incident, lengths bool) string {
	var lines []string
	for _, i := range all {
		var parts []string
		for _, p := range i.Parts() {
			fields := []string{p.NIC, string(p.Kind), string(p.Outcome), p.CuredBy}
			if lengths {
				fields = append(fields, p.Lasted())
			}
			if p.Paused {
				fields = append(fields, "paused")
			}
			if p.Partial {
				fields = append(fields, "partial")
			}
			parts = append(parts, strings.Join(strings.Fields(strings.Join(fields, " ")), " "))
		}
		lines = append(lines, strings.Join(parts, " & "))
	}
	return strings.Join(lines, "; ")
}

const (
	hit = "the reset of a by bus hits this NIC too"

	missing = `
		0 1 a device.fw_missing case=u | no firmware
		0 2 a nicwarden.case.opened case=u
		100 3 a device.fw_missing case=u | no firmware
		300 2 a nicwarden.case.closed case=u | fault.io.device.missing: repaired; it is no longer missing`
	failover = `
		0 1 a link.silent
		0 1 a service.degraded conditions=silent
		0 1 a nicwarden.failover | moving bond0 to b`
	sharedFault = `
		0 1 a device.stall
		0 1 a service.lost outage_ms=1000
		1 1 b service.lost outage_ms=0 | ` + hit + `
		3 1 b service.restored outage_ms=2000 rungs=bus~of~a
		4 1 a service.restored outage_ms=5000 rungs=link,~bus`
	sharedRequest = `
		0 1 a service.lost outage_ms=0 | reset on request
		1 1 b service.lost outage_ms=0 | ` + hit + `
		3 1 b service.restored outage_ms=2000 rungs=bus~of~a
		4 1 a service.restored outage_ms=4000 rungs=bus`
)

func TestHistories(t *testing.T) {
	for name, c := range map[string]struct {
		history, want string
		outages       int
	}{
		"a shared card":      {sharedFault, "a outage restored bus 5s & b outage restored bus of a 2s", 2},
		"a shared request":   {sharedRequest, "a requested restored bus 4s & b requested restored bus of a 2s", 0},
		"no start":           {"9 1 a service.restored outage_ms=4000 rungs=link", "a outage restored link 4s partial", 1},
		"no degraded start":  {"9 1 a service.restored | no longer so: the link is slow", "a degraded restored unknown partial", 0},
		"a mere link change": {"0 1 a link.down\n1 2 a link.up", "", 0},
		"survived":           {"0 1 a device.health\n0 1 a service.unaffected", "a survived unaffected", 0},
		"a request that fails": {`
			0 1 a service.lost outage_ms=0 | reset on request
			9 1 a service.lost outage_ms=9000 | reset on request; no reset cured it (link: no); trying again in 10s
			20 1 a service.restored outage_ms=20000 rungs=link,~link`, "a outage restored link 20s", 1},
		"a request that overruns": {`
			0 1 a service.lost outage_ms=0 | reset on request
			600 1 a service.lost outage_ms=600000 | resuming an interrupted recovery: reset on request
			601 1 a service.restored outage_ms=601000 rungs=link`, "a outage restored link 10m1s", 1},
		"a request that cures a fault": {`
			0 1 a device.stall
			0 1 a service.lost outage_ms=0 | stall; earlier resets did not help
			5 1 a service.lost outage_ms=5000 | reset on request
			6 1 a service.restored outage_ms=6000 rungs=link`, "a outage restored link 6s", 1},
		"the driver's own recovery": {`
			0 1 a device.stall
			0 1 a service.lost outage_ms=0
			5 1 a service.restored outage_ms=3000 | back in service after its driver's own recovery`, "a outage restored its driver 3s", 1},
		"a restart of the host": {`
			0 1 a device.stall
			0 1 a service.lost outage_ms=0
			90 1 a service.restored | the fault has passed without a reset by nicwarden`, "a outage restored 1m30s", 1},
		"a daemon that died": {"0 1 a device.stall\n0 1 a service.lost outage_ms=2000", "a outage unknown 2s+", 1},
		"an end that was never told": {`
			0 1 a device.stall
			0 1 a service.lost outage_ms=2000
			900 2 a service.lost outage_ms=0 | reset on request
			901 2 a service.restored outage_ms=1000 rungs=link`, "a outage unknown 2s+; a requested restored link 1s", 1},
		"settings that stay missing": {`
			0 1 a device.stall
			0 1 a service.lost outage_ms=0
			2 1 a service.degraded outage_ms=2000 rungs=rebind conditions=settings`, "a outage degraded rebind 2s", 1},
		"two conditions at once": {`
			0 1 a link.slow
			0 1 a service.degraded conditions=slow
			10 2 a link.errors
			10 2 a service.degraded conditions=errors~slow
			20 2 a service.degraded conditions=errors
			40 2 a service.restored`, "a degraded restored 20s; a degraded restored 30s", 0},
		"a NIC that is missing for two boots": {missing, "a missing restored 5m0s", 1},
		"a missing NIC that is dismissed": {`
			0 1 a device.probe_failed case=u
			9 2 a nicwarden.case.closed case=u | fault.io.device.missing: acquitted; by an operator`, "a missing dismissed 9s", 1},
		"a NIC that stays missing":      {"0 1 a device.probe_failed case=u\n60 2 a device.probe_failed case=u", "a missing lost 1m0s+", 1},
		"a probe that fails in a reset": {"0 1 a device.probe_failed", "", 0},
		"a failover":                    {failover, "a degraded degraded failover unknown", 0},
		"a failover that is undone": {failover + `
			5 1 a nicwarden.failover | moving bond0 back, since no neighbour answers on another either
			9 1 a service.restored`, "a degraded restored 9s", 0},
		"a cure after every reset has failed": {`
			0 1 a device.stall
			0 1 a service.lost outage_ms=0
			9 1 a service.lost outage_ms=9000 steps=0s~1s~rung:link~failed | stall; no reset cured it (link: no); trying again in 10s
			15 1 a service.restored outage_ms=15000 rungs=link steps=14s~1s~recheck~ok`, "a outage restored 15s", 1},
		"a silence that is reset": {`
			0 1 a link.silent
			0 1 a service.degraded conditions=silent
			60 2 a device.stall hearsay=true
			60 2 a service.lost outage_ms=0
			62 2 a service.restored outage_ms=2000 rungs=link`, "a degraded became_outage 1m0s; a outage restored link 2s", 1},
	} {
		t.Run(name, func(t *testing.T) {
			log := history(t, c.history)
			if got := brief(list(t, log, ereports.Query{}), true); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
			summaries, err := log.Summarise(ereports.Query{})
			for _, s := range summaries {
				c.outages -= s.Outages
			}
			if err != nil || c.outages != 0 {
				t.Errorf("the summary disagrees: %+v, %v", summaries, err)
			}
		})
	}
}

func TestAFilterNeverCutsAnIncident(t *testing.T) {
	log := history(t, sharedRequest)
	q := ereports.Query{NICs: []string{"b"}, Since: noon.Add(2 * time.Second)}
	if got := brief(list(t, log, q), false); got != "a requested restored bus & b requested restored bus of a" {
		t.Errorf("got %q", got)
	}
	if s, err := log.Summarise(q); err != nil || len(s) != 1 || s[0].Outages != 0 || s[0].RequestedResets != 1 || s[0].Availability != 1 {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestALossThatSpansThePeriodIsInIt(t *testing.T) {
	log := history(t, "0 1 a device.stall\n0 1 a service.lost outage_ms=0\n900 1 a service.restored outage_ms=900000 rungs=bus")
	q := ereports.Query{Since: noon.Add(time.Minute), Until: noon.Add(2 * time.Minute)}
	if got := brief(list(t, log, q), true); got != "a outage restored bus 15m0s" {
		t.Errorf("got %q", got)
	}
	if s, err := log.Summarise(q); err != nil || len(s) != 1 || !s[0].Ongoing {
		t.Errorf("got %+v, %v", s, err)
	}
	if got := list(t, log, ereports.Query{Since: noon.Add(time.Hour)}); got != nil {
		t.Errorf("afterwards: %+v", got)
	}
}

func TestAMissingNICIsInEachPeriodThatItSpans(t *testing.T) {
	log := history(t, missing)
	for seconds, want := range map[time.Duration]int{0: 1, 50: 1, 200: 1, 400: 0} {
		q := ereports.Query{Since: noon.Add(seconds * time.Second), Until: noon.Add((seconds + 60) * time.Second)}
		summaries, err := log.Summarise(q)
		must(t, err)
		if got := list(t, log, q); len(got) != want || len(summaries) != want || want > 0 && !summaries[0].Ongoing {
			t.Errorf("from %d s: got %+v and %+v", seconds, got, summaries)
		}
	}
	if s, err := log.Summarise(ereports.Query{}); err != nil || len(s) != 1 || s[0].DownMS != 300000 || s[0].Ongoing {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestWhatAStorySays(t *testing.T) {
	const stall = "0 1 a device.stall\n0 1 a service.lost outage_ms=0\n"
	const retired = stall + "9 1 a service.lost | stall; no reset cured it (link: no); trying again in 10s\n40 2 a nicwarden.case.retired\n"
	const suspended = stall + "1 1 a service.lost paused=true | stall; it is paused, so its recovery waits\n"
	const resumed = "60 1 a service.lost | resuming an interrupted recovery: stall\n61 1 a service.restored outage_ms=61000 rungs=link"
	for name, c := range map[string]struct{ history, says, never string }{
		"missing":         {"0 1 a device.fw_missing case=u", "still missing. The driver cannot start", "waiting"},
		"failover":        {failover, "moving bond0 to b", "Nothing"},
		"in a bond":       {"0 1 a device.stall\n0 1 a service.lost bond=bond0 bond_working=b", "bond0, which still had b working", "no other"},
		"last of a bond":  {"0 1 a device.stall\n0 1 a service.lost bond=bond0", "no other member", "less time"},
		"retired":         {retired, "no longer tries", "trying again"},
		"reinstated":      {retired + "50 2 a nicwarden.case.reinstated", "trying again", "no longer tries"},
		"paused":          {suspended, "'nicwarden resume'", "waiting for"},
		"after a pause":   {suspended + resumed, "had it paused", "daemon was stopped"},
		"after a restart": {stall + resumed, "daemon was stopped", "paused"},
	} {
		log := history(t, c.history)
		log.Watching([]ereports.Watch{{NIC: "a", Address: "bus/a"}})
		s, err := tell(log, "1")
		must(t, err)
		s.Advise(nil)
		if text := strings.Join(slices.Concat(s.Caveats(), s.Ending(), s.Advice), " "); !strings.Contains(text, c.says) || strings.Contains(text, c.never) {
			t.Errorf("%s: %s", name, text)
		}
	}
}

func TestTheReleasesHistory(t *testing.T) {
	data, err := os.ReadFile("../../../ereports/testdata/format1.db")
	must(t, err)
	path := filepath.Join(t.TempDir(), "ereports.db")
	must(t, os.WriteFile(path, data, 0o600))
	log, err := ereports.OpenReadOnly(path)
	must(t, err)
	defer log.Close() //nolint:errcheck // Only read.
	for _, q := range []ereports.Query{{}, {Classes: []string{"stall"}}, {NICs: []string{"eth0"}, Newest: 1}} {
		if all := list(t, log, q); brief(all, true) != "eth0 outage unknown unknown" || all[0].Cause != "transmit stall" {
			t.Errorf("%+v: got %+v", q, all)
		}
	}
}

func TestEachIncidentIsListedOnceInOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var text strings.Builder
	var want []ereports.ENA
	inHand := map[int]int{}
	for second := 1; second < 900; second++ {
		switch n := random.IntN(4); {
		case inHand[n] == 0:
			inHand[n], want = second, append(want, ereports.ENA(second))
			fmt.Fprintf(&text, "%d %[1]d n%d device.stall\n%[1]d %[1]d n%[2]d service.lost\n", second, n)
		case random.IntN(1+8*n) > 0:
			fmt.Fprintf(&text, "%d %d n%d service.lost\n", second, inHand[n], n)
		default:
			fmt.Fprintf(&text, "%d %d n%d service.restored\n", second, inHand[n], n)
			inHand[n] = 0
		}
	}
	log := history(t, text.String())
	for _, newest := range []int{0, 1, 2, 17, len(want), len(want) + 1} {
		var got []ereports.ENA
		for _, i := range list(t, log, ereports.Query{Newest: newest}) {
			got = append(got, i.ID)
		}
		if tail := want[max(0, len(want)-newest):]; newest > 0 && !slices.Equal(got, tail) || newest == 0 && !slices.Equal(got, want) {
			t.Errorf("the newest %d are %v", newest, got)
		}
	}
}

func tell(log *ereports.Log, typed string) (s Story, err error) {
	for s, err = range Tell(log, typed, ereports.Query{}) {
		if err != nil {
			break
		}
	}
	return s, err
}

func TestEitherEndOfAnID(t *testing.T) {
	log := history(t, fmt.Sprintf("0 %d a service.lost\n1 %d b service.lost\n2 7 a link.up", 0x18aa00000000c123, 0x18bb00000000d123))
	for typed, want := range map[string]string{
		"18aa": "a", "0x18BB": "b", "c123": "a", "0x18bb00000000d123": "b",
		"123": "fits 0x18bb00000000d123 (b, ", "18": "), 0x18aa00000000c123 (a, ", "f00": "no incident's ID", "0000000000000007": "is no incident", "g": "is not an",
	} {
		if s, err := tell(log, typed); s.NIC != want && (err == nil || len(want) == 1 || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: got %q, %v", typed, s.NIC, err)
		}
	}
}

func TestALongStoryIsBoundedAndHasAdvice(t *testing.T) {
	log := history(t, "0 1 a device.stall\n"+strings.Repeat("1 1 a service.lost steps=0s~1s~rung:link~failed | stall; no reset cured it (link: no)\n", 500))
	log.Watching([]ereports.Watch{{NIC: "a", Address: "bus/a"}})
	s, err := tell(log, "1")
	must(t, err)
	if len(s.Ereports)+s.LeftOut != 501 || len(s.Ereports) > keptFirst+keptLatest || len(s.Resets) != mostResets || s.Outcome != StillLost {
		t.Errorf("%d ereports, %d left out, %d resets, %s", len(s.Ereports), s.LeftOut, len(s.Resets), s.Outcome)
	}
	s.Advise([]fma.Case{{UUID: "closed", ENA: 1}, {UUID: "open", State: fma.Open, Ereports: []fma.Event{{ENA: 1}}}})
	if s.Case != "open" || !strings.Contains(s.Cure, "tso off") || !strings.Contains(s.Advice[0], "power cycle") {
		t.Errorf("got %q, %q, %q", s.Case, s.Cure, s.Advice)
	}
}

func FuzzList(f *testing.F) {
	f.Add("1", "9223372036854775807", "link, bus", "reset on request")
	f.Fuzz(func(t *testing.T, typed, ms, rungs, detail string) {
		log := open(t, filepath.Join(t.TempDir(), "ereports.db"))
		for _, class := range []ereports.Class{ereports.ServiceLost, ereports.ServiceRestored} {
			log.Post(ereports.Ereport{Time: noon, ENA: 1, Class: class, Detail: detail, Evidence: map[string]string{ereports.OutageMS: ms, "rungs": rungs, "steps": detail}})
		}
		if all := list(t, log, ereports.Query{}); len(all) != 1 || all[0].DurationMS < 0 || all[0].Result() == "" {
			t.Errorf("got %+v", all)
		}
		if s, err := tell(log, typed); err == nil && s.ID != 1 {
			t.Errorf("%q found %v", typed, s.ID)
		}
	})
}

// BenchmarkList reads 10,000 outages.
func BenchmarkList(b *testing.B) {
	log := open(b, filepath.Join(b.TempDir(), "ereports.db"))
	for i := range 10000 {
		for _, class := range []ereports.Class{ereports.DeviceStall, ereports.ServiceLost, ereports.ServiceRestored} {
			log.Post(ereports.Ereport{Time: noon.Add(time.Duration(i) * time.Minute), NIC: "a", ENA: ereports.ENA(1 + i), Class: class})
		}
		if i%1000 == 999 {
			_, err := log.Prune(b.Context(), ereports.Retention{}) // It waits for the writer.
			must(b, err)
		}
	}
	for b.Loop() {
		if n := len(list(b, log, ereports.Query{})); n != 10000 {
			b.Fatalf("listed %d", n)
		}
	}
}
