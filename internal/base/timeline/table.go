package timeline

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

var (
	resets = map[string]string{
		"mend": "put its PCI configuration back", "recover": "have its driver recover it, through devlink",
		"link": "take the link down and up", "driver": "have its driver reset it", "rebind": "unbind and bind its driver",
		"function": "reset the PCI function or USB device", "bus": "reset its PCI bus or USB port", "remove": "remove it from the bus, and rescan",
	}
	steps = map[string]string{
		"detect": "notice the fault", "drop-mode": "stop sending, and drop outgoing frames", "ereport": "record the evidence",
		"lost": "report the loss", "recheck": "see whether it works, with no reset", "resume": "send again",
		"hand-back": "let its network manager set it up",
		"reset":     "reset it", "replay": "put the settings back", "check": "check that it works",
	}
)

// RungMeaning says in plain words what a rung does.
func RungMeaning(rung string) string { return resets[rung] }

// What says in plain words what a step does. A part of another is indented.
func (s Step) What() string {
	if _, part, ok := strings.Cut(s.Name, "/"); ok {
		return "  " + cmp.Or(steps[part], part)
	}
	rung, ok := s.Rung()
	switch {
	case !ok:
		return cmp.Or(steps[s.Name], s.Name)
	case resets[rung] == "":
		return "reset by " + rung
	}
	return "reset by " + rung + ": " + resets[rung]
}

// Headings returns those of the columns of Cells.
func Headings() []string { return []string{"After", "Took", "Step", "Result"} }

// Cells returns a step as a row of a table for people.
func (s Step) Cells() []string {
	seconds := func(d time.Duration) string { return fmt.Sprintf("%.3fs", d.Seconds()) }
	return []string{seconds(s.Start), seconds(s.Length), s.What(), strings.TrimSuffix(string(s.Result)+": "+s.Why, ": ")}
}
