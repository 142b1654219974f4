package supervisor

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

// A situation is all that choose is given.
type situation struct {
	evidence
	offers
	history
	Policy
}

// A fact changes a situation. With none, a certain fault that a link reset could
// cure has just begun, on a lone NIC that has every standing rung and no past.
type fact func(*situation)

func given(facts ...fact) situation {
	now := time.Unix(2e9, 0)
	s := situation{evidence: evidence{now: now, onset: now, remedy: nic.RungLink}, Policy: DefaultPolicy()}
	for _, rung := range nic.Ladder() {
		s.resets = append(s.resets, offer{Offer: nic.Offer{Rung: rung, KeepsInterface: rank(rung) < rank(nic.RungRebind)}})
	}
	lacks(nic.RungRecover)(&s)
	for _, f := range facts {
		f(&s)
	}
	return s
}

func (s situation) choose() response { return choose(s.evidence, s.offers, s.history, s.Policy) }

// brief writes a response as its action, then its rung or how long it waits.
func (s situation) brief() string {
	r := s.choose()
	text := [...]string{"report", "wait", "fail over", "fail back", "reset", "back off"}[r.action] + " " + string(r.rung)
	if !r.until.IsZero() {
		text += r.until.Sub(s.now).String()
	}
	return strings.TrimSpace(text)
}

func likely(s *situation)       { s.certainty = watchdog.Likely }
func silence(s *situation)      { s.certainty = watchdog.Possible }
func crash(s *situation)        { s.trigger, s.remedy = byCrash, nic.RungDriver }
func requested(s *situation)    { s.trigger = byRequest }
func attempted(s *situation)    { s.trigger = byAttempt }
func reviewed(s *situation)     { s.trigger = byFailover }
func hostBusy(s *situation)     { s.hostBusy = true }
func noLink(s *situation)       { s.noLinkAt = s.now }
func unheard(s *situation)      { s.unheard = true }
func setDown(s *situation)      { s.setDown = true }
func isRetired(s *situation)    { s.retired = true }
func paused(s *situation)       { s.pausedUntil = s.now.Add(10 * time.Minute) }
func observed(s *situation)     { s.Observe = true }
func hadItsReset(s *situation)  { s.silenceReset = true }
func spareMember(s *situation)  { s.bond.spare = "eth1" }
func memberIsDown(s *situation) { s.bond.resetting = "eth1" }

func needs(r nic.Rung) fact         { return func(s *situation) { s.remedy = r } }
func highest(r nic.Rung) fact       { return func(s *situation) { s.Highest = r } }
func failed(r nic.Rung) fact        { return func(s *situation) { s.climb.failed = r } }
func patience(d time.Duration) fact { return func(s *situation) { s.SilencePatience = d } }
func lasting(d time.Duration) fact  { return func(s *situation) { s.onset = s.now.Add(-d) } }
func inVain(ago time.Duration) fact { return func(s *situation) { s.ineffectiveAt = s.now.Add(-ago) } }
func moved(ago time.Duration) fact  { return func(s *situation) { s.failedOverAt = s.now.Add(-ago) } }
func answered(ago time.Duration) fact {
	return func(s *situation) { s.bond.answeredAt = s.now.Add(-ago) }
}
func loops(n int) fact { return func(s *situation) { s.relapses, s.crashes = n, n } }

func linkBack(ago time.Duration) fact { return func(s *situation) { s.linkUpAt = s.now.Add(-ago) } }

func linkWent(waited time.Duration) fact {
	return func(s *situation) { s.linkFault, s.noLinkAt = true, s.now.Add(-waited) }
}

func cured(by nic.Rung, ago time.Duration) fact {
	return func(s *situation) { s.cure, s.curedAt = by, s.now.Add(-ago) }
}

func passes(n int, nextIn time.Duration) fact {
	return func(s *situation) { s.climb.passes, s.climb.retryAt = n, s.now.Add(nextIn) }
}

func window(conditions ...condition) fact {
	return func(s *situation) { s.trigger, s.remedy, s.conditions = byMaintenance, "", conditions }
}

func lacks(rungs ...nic.Rung) fact {
	return func(s *situation) {
		s.resets = slices.DeleteFunc(s.resets, func(o offer) bool { return slices.Contains(rungs, o.Rung) })
	}
}

func offered(r nic.Rung, change func(*offer)) fact {
	return func(s *situation) {
		if i := slices.IndexFunc(s.resets, func(o offer) bool { return o.Rung == r }); i >= 0 {
			change(&s.resets[i])
		}
	}
}

func hits(r nic.Rung, v victim) fact {
	return offered(r, func(o *offer) { o.Hits, o.victims = []nic.Identity{{Name: "eth1"}}, []victim{v} })
}

func destroys(r nic.Rung) fact {
	return offered(r, func(o *offer) { o.Destroys = []string{"RDMA connections"} })
}

func interrupts(r nic.Rung) fact {
	return offered(r, func(o *offer) { o.Interrupts = []string{"0000:01:10.0"} })
}

func reporterFails(s *situation) {
	s.resets = append(s.resets, offer{Offer: nic.Offer{Rung: nic.RungRecover, KeepsInterface: true}})
}

var resetsBound = offered(nic.RungFunction, func(o *offer) { o.KeepsInterface = true })

func takesVF(r nic.Rung) fact {
	return offered(r, func(o *offer) { o.Assigned = []string{"0000:01:10.0"} })
}
func mayTakeVFs(s *situation) { s.DestroyAssignedVFs = true }

func TestChoose(t *testing.T) {
	const (
		link, driver, rebind  = nic.RungLink, nic.RungDriver, nic.RungRebind
		function, bus, remove = nic.RungFunction, nic.RungBus, nic.RungRemove
		mend                  = nic.RungMend
		ms, sec, minute       = time.Millisecond, time.Second, time.Minute
	)
	armed := &Policy{Highest: remove}
	unfenced := func(s *situation) { s.resets = append(s.resets, offer{Offer: nic.Offer{Rung: remove}}) }
	all := func(facts ...fact) []fact { return facts }
	for _, row := range []struct {
		name  string
		facts []fact
		want  string
	}{
		// An operator has paused it, or a NIC that a rung hits.
		{"a fault in a pause", all(paused), "wait 10m0s"},
		{"a crash in a pause", all(paused, crash), "wait 10m0s"},
		{"silence in a pause, with a spare member", all(paused, silence, spareMember), "wait 10m0s"},
		{"a failover to review in a pause", all(paused, reviewed, moved(minute)), "wait 10m0s"},
		{"a request in a pause", all(paused, requested), "wait 10m0s"},
		{"a rung has failed in a pause", all(paused, attempted, failed(link)), "wait 10m0s"},
		{"a rung would hit a paused NIC", all(needs(bus), hits(bus, victim{policy: armed, paused: true})), "reset remove"},

		// The device shows a fault.
		{"a stall", all(), "reset link"},
		{"a device that does not answer", all(needs(rebind)), "reset rebind"},
		{"a dead device", all(needs(remove)), "reset remove"},
		{"its rung is not offered", all(needs(rebind), lacks(rebind)), "reset function"},
		{"its rung is not allowed", all(needs(remove), highest(rebind)), "reset rebind"},
		{"no rung is allowed", all(lacks(mend, link), highest(link)), "back off"},
		{"its rung destroys something", all(needs(rebind), destroys(rebind)), "reset function"},
		{"as do all that could cure it", all(needs(bus), destroys(bus), destroys(remove)), "reset bus"},
		{"its config space was changed", all(needs(mend)), "reset mend"},
		{"the same, under lockdown", all(needs(mend), lacks(mend)), "reset rebind"},
		{"a deeper rung keeps the interface", all(needs(rebind), resetsBound), "reset function"},
		{"its rungs take a VF from a virtual machine", all(needs(bus), takesVF(bus), takesVF(remove)), "reset function"},
		{"the same, which is allowed", all(needs(bus), takesVF(bus), takesVF(remove), mayTakeVFs), "reset bus"},
		{"the host is busy, perhaps with it", all(hostBusy), "reset link"},
		{"in a bond, which drop-mode leaves", all(spareMember, memberIsDown), "reset link"},
		{"only observed", all(observed), "report"},

		{"link ends RDMA connections", all(destroys(link)), "reset link"},
		{"link interrupts a virtual function", all(interrupts(link)), "reset link"},
		{"config space reads all ones", all(needs(bus)), "reset bus"},
		{"the same, on a bus that holds another's device", all(needs(bus), hits(bus, victim{})), "reset remove"},

		// A health reporter is in its error state.
		{"with a stall", all(reporterFails), "reset recover"},
		{"which has had its turn", all(reporterFails, attempted, needs(nic.RungRecover)), "reset recover"},
		{"and has healed meanwhile", all(attempted, needs(nic.RungRecover)), "reset link"},
		{"and its recovery has failed", all(reporterFails, attempted, needs(nic.RungRecover), failed(nic.RungRecover)), "reset link"},
		{"again, right after its recovery", all(reporterFails, cured(nic.RungRecover, sec)), "reset link"},
		{"after link has failed", all(reporterFails, failed(link)), "reset driver"},
		{"with a device that does not answer", all(reporterFails, needs(rebind)), "reset rebind"},
		{"with changed config space", all(reporterFails, attempted, needs(mend), failed(mend), highest(link)), "reset link"},
		{"with a dead device, and no deeper rung allowed", all(reporterFails, needs(bus), highest(nic.RungRecover)), "reset mend"},
		{"with silence", all(reporterFails, silence, lasting(minute)), "reset link"},
		{"with a likely stall", all(reporterFails, likely), "reset link"},
		{"and link is asked for", all(reporterFails, requested), "reset link"},
		{"and its recovery is asked for", all(reporterFails, requested, needs(nic.RungRecover)), "reset recover"},
		{"in a window", all(reporterFails, window(ereports.DeviceHealth)), "reset recover"},
		{"in a window, and has no recovery", all(window(ereports.DeviceHealth)), "reset driver"},

		// Its rung hits another NIC.
		{"that is armed too", all(needs(remove), hits(remove, victim{policy: armed})), "reset remove"},
		{"that is not supervised", all(needs(remove), hits(remove, victim{})), "reset bus"},
		{"that is only observed", all(needs(remove), hits(remove, victim{policy: &Policy{Highest: remove, Observe: true}})), "reset bus"},
		{"that forbids the rung", all(needs(remove), hits(remove, victim{policy: &Policy{Highest: rebind}})), "reset bus"},
		{"that was given away", all(needs(remove), hits(remove, victim{policy: armed, givenAway: true})), "reset bus"},
		{"that keeps the bond working", all(needs(remove), hits(remove, victim{policy: armed, keeps: "bond0"})), "reset bus"},
		{"but has a form that does not", all(needs(remove), hits(remove, victim{}), unfenced), "reset remove"},

		// The fault follows a cure.
		{"long after", all(cured(link, 3*sec)), "reset link"},
		{"at once", all(cured(link, 2*sec)), "reset driver"},
		{"at once, and was found late", all(cured(link, 6*sec), lasting(5*sec)), "reset driver"},
		{"long after, but nothing has arrived since", all(cured(link, minute), unheard), "reset driver"},
		{"at once, and is graver", all(cured(link, sec), needs(remove)), "reset remove"},
		{"at once, with no harsher rung", all(cured(remove, sec)), "wait 4s"},
		{"the same, and has waited", all(cured(remove, 5*sec), lasting(4*sec)), "reset remove"},
		{"the same, for the fourth time", all(cured(remove, sec), loops(3)), "wait 39s"},
		{"the same, for the hundredth", all(cured(remove, 0), loops(99)), "wait 10m0s"},

		// A driver process ends.
		{"after a long life", all(crash, cured("", sec), loops(9)), "reset driver"},
		{"after a short one", all(crash, cured("", 400*ms), loops(2)), "reset driver"},
		{"after four short ones", all(crash, cured("", 400*ms), loops(3)), "wait 600ms"},
		{"after six", all(crash, cured("", 0), loops(5)), "wait 4s"},

		// Nothing arrives, and that is all.
		{"for a moment", all(silence, lasting(2*sec)), "wait 58s"},
		{"for as long as spanning tree takes", all(silence, lasting(50*sec)), "wait 10s"},
		{"beyond the patience", all(silence, lasting(minute)), "reset link"},
		{"with a longer patience", all(silence, lasting(minute), patience(time.Hour)), "wait 59m0s"},
		{"after its one reset", all(silence, lasting(time.Hour), hadItsReset), "report"},
		{"soon after a reset that brought nothing", all(silence, lasting(minute), inVain(3*minute)), "wait 7m0s"},
		{"long after one", all(silence, lasting(minute), inVain(10*minute)), "reset link"},
		{"right after a cure", all(silence, lasting(minute), cured(link, minute)), "reset link"},
		{"with no link rung", all(silence, lasting(minute), lacks(link)), "reset driver"},
		{"with no rung that keeps the interface", all(silence, lasting(minute), lacks(link, driver)), "report"},
		{"with none but a function reset", all(silence, lasting(minute), lacks(link, driver), resetsBound), "report"},
		{"with none that spares others", all(silence, lasting(minute), lacks(driver), hits(link, victim{policy: armed})), "report"},
		{"with none that destroys nothing", all(silence, lasting(minute), lacks(link), destroys(driver)), "report"},
		{"with none that spares virtual functions", all(silence, lasting(minute), lacks(driver), interrupts(link)), "report"},
		{"while the host is busy", all(silence, lasting(minute), hostBusy), "wait"},
		{"while only observed", all(silence, lasting(minute), spareMember, observed), "report"},
		{"in a bond with a spare", all(silence, lasting(sec), spareMember), "fail over"},
		{"in a bond that has been moved for it", all(silence, lasting(10*sec), spareMember, moved(9*sec)), "wait 50s"},
		{"the same, beyond the patience", all(silence, lasting(2*minute), spareMember, moved(119*sec)), "reset link"},
		{"in a bond that was lately moved", all(silence, lasting(sec), spareMember, moved(30*sec)), "wait 59s"},
		{"while another member is reset", all(silence, lasting(minute), memberIsDown), "wait"},

		// Nothing arrives, and a counter that has other causes too goes on rising.
		{"for a moment", all(likely, lasting(3*sec)), "reset link"},
		{"right after a cure", all(likely, lasting(3*sec), cured(link, 4*sec)), "wait 57s"},
		{"after its one reset", all(likely, lasting(59*sec), hadItsReset), "report"},
		{"while spanning tree may be at work", all(likely, lasting(3*sec), linkBack(5*sec)), "wait 57s"},
		{"even after a rebind", all(likely, lasting(time.Hour), hadItsReset, cured(rebind, 2*time.Hour), unheard), "report"},
		{"for a whole patience after it, which is proof", all(likely, lasting(minute), hadItsReset, cured(link, 2*minute), unheard), "reset driver"},
		{"soon after a reset that brought nothing", all(likely, inVain(minute)), "wait 9m0s"},
		{"with no rung that keeps the interface", all(likely, lacks(link, driver)), "report"},

		// The bond has been moved.
		{"a moment ago", all(reviewed, moved(sec), answered(2*sec)), "wait 4s"},
		{"and the neighbours answer there", all(reviewed, moved(2*sec), answered(sec)), "report"},
		{"and they do not", all(reviewed, moved(5*sec), answered(minute)), "fail back"},

		// A recovery is under way.
		{"and has its turn", all(attempted, needs(rebind)), "reset rebind"},
		{"and a rung has failed", all(attempted, failed(link)), "reset driver"},
		{"and the next is not offered", all(attempted, failed(link), lacks(driver)), "reset rebind"},
		{"and config space could not be mended", all(attempted, needs(mend), failed(mend)), "reset rebind"},
		{"and a deeper one keeps the interface", all(attempted, failed(driver), resetsBound), "reset function"},
		{"and that has failed too", all(attempted, needs(function), failed(function), resetsBound), "reset rebind"},
		{"and so has the rebind", all(attempted, needs(rebind), failed(rebind), resetsBound), "reset bus"},
		{"and only the carrier is missing", all(attempted, failed(link), noLink), "report"},
		{"and the carrier, which went with the fault", all(attempted, failed(link), linkWent(20*sec)), "wait 40s"},
		{"the same, beyond the patience", all(attempted, failed(link), linkWent(minute)), "reset driver"},
		{"the same, after the last rung", all(attempted, failed(remove), linkWent(time.Hour)), "report"},
		{"and a new fault shows meanwhile", all(failed(link)), "reset driver"},
		{"and a graver one", all(failed(link), needs(remove)), "reset remove"},
		{"for silence, and its rung was refused", all(attempted, silence, failed(link)), "back off 5s"},
		{"for silence, and a pass is due", all(attempted, silence, passes(1, 0)), "back off 10s"},
		{"and the last rung has failed", all(attempted, needs(remove), failed(remove)), "back off 5s"},
		{"and the last allowed, in the third pass", all(attempted, failed(rebind), highest(rebind), passes(2, -minute)), "back off 20s"},
		{"and the next pass is not due", all(attempted, passes(1, 3*sec)), "wait 3s"},
		{"and it is", all(attempted, needs(remove), passes(1, 0)), "reset rebind"},
		{"and it is, but the NIC is retired", all(attempted, passes(1, 0), isRetired), "report"},
		{"and it is, but the NIC was set down", all(attempted, passes(1, 0), setDown), "report"},

		// A reset is asked for.
		{"by an operator", all(requested, needs(function)), "reset function"},
		{"though another would do less harm", all(requested, needs(rebind), resetsBound), "reset rebind"},
		{"whatever went before", all(requested, cured(remove, 0), loops(9), hadItsReset, failed(rebind)), "reset link"},
		{"while another member is reset", all(requested, memberIsDown), "wait"},
		{"in a window, for a slow link", all(window(ereports.LinkSlow)), "reset link"},
		{"in a window, for the worst of several", all(window(missingSettings, ereports.BusNarrowed, ereports.DeviceHealth)), "reset bus"},
		{"in a window, for silence", all(window(ereports.LinkSilent, silentSinceReset)), "report"},
	} {
		if s := given(row.facts...); s.brief() != row.want || s.choose().reason == "" {
			t.Errorf("%s: got %q (%s), want %q", row.name, s.brief(), s.choose().reason, row.want)
		}
	}
}

func TestNoteNamesAllThatARungReaches(t *testing.T) {
	s := given(interrupts(nic.RungLink), destroys(nic.RungLink), hits(nic.RungLink, victim{name: "eth1", policy: new(DefaultPolicy())}))
	form, err := s.best(nic.RungLink, s.Policy)
	if want := "also resets eth1; interrupts the virtual functions 0000:01:10.0; destroys RDMA connections"; err != nil || form.note() != want {
		t.Errorf("got %q, %v; want %q", form.note(), err, want)
	}
}

// TestChooseNeverHarms tries every combination of one fact from each list.
func TestChooseNeverHarms(t *testing.T) {
	nothing := func(*situation) {}
	lists := [][]fact{
		{nothing, likely, silence},
		{nothing, attempted},
		{nothing, needs(nic.RungRemove)},
		{nothing, lasting(time.Minute - 1), lasting(time.Hour)},
		{nothing, cured(nic.RungLink, 0), cured(nic.RungRemove, time.Hour)},
		{nothing, hadItsReset, inVain(time.Minute)},
		{nothing, failed(nic.RungLink), passes(1, 0)},
		{nothing, lacks(nic.RungLink), lacks(nic.RungLink, nic.RungDriver), hits(nic.RungLink, victim{})},
		{nothing, highest(nic.RungLink), observed},
		{nothing, spareMember, memberIsDown},
		{nothing, noLink, isRetired},
		{nothing, reporterFails},
	}
	var try func(facts []fact, path string)
	try = func(facts []fact, path string) {
		if len(facts) < len(lists) {
			for i, f := range lists[len(facts)] {
				try(append(facts, f), fmt.Sprint(path, i))
			}
			return
		}
		s := given(facts...)
		r, underWay := s.choose(), s.trigger == byAttempt || s.climb.failed != ""
		if r.action != reset {
			return
		}
		form, err := s.best(r.rung, s.Policy)
		unproved := r.certainty != watchdog.Certain
		for harm, done := range map[string]bool{
			"uses a rung that is not allowed":       err != nil,
			"resets a NIC that is observed":         s.Observe && !underWay,
			"takes silence for proof":               s.certainty == watchdog.Possible && !unproved,
			"does harm without proof":               unproved && !form.harmless(),
			"recovers without proof":                unproved && r.rung == nic.RungRecover,
			"resets twice without proof":            unproved && (s.silenceReset && !underWay || s.climb.failed != "" || underWay && s.climb.passes > 0),
			"is impatient with silence":             s.certainty == watchdog.Possible && !underWay && s.now.Sub(s.onset) < s.SilencePatience,
			"climbs for a carrier, or when retired": underWay && (!s.noLinkAt.IsZero() || s.retired),
			"repeats a rung that has just failed":   rank(r.rung) <= rank(s.climb.failed),
		} {
			if done {
				t.Fatalf("with facts %s, it %s: %+v", path, harm, r)
			}
		}
	}
	try(nil, "")
}
