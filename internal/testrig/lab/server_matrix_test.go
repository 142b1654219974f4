package lab_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

var serverMatrix = slices.Concat(matrix, []row{
	{lab.IGB, lab.TxEngineOff, ereports.DeviceStall, "link"},
	{lab.IGB, lab.RxEngineOff, ereports.DeviceStall, "link"},
	{lab.IGB, lab.DMAOff, ereports.BusDisabled, "mend"},
	{lab.IGB, lab.MMIOOff, ereports.BusDisabled, "mend"},
	{lab.IGB, lab.IRQMasked, ereports.BusDisabled, "mend"},
})

func TestServerMatrix(t *testing.T) {
	var scenes []scene
	for _, r := range serverMatrix {
		scenes = append(scenes, scene{r.name(), r.model, static, []trouble{{"fault", inject(r.fault), r.want}}})
	}
	play(t, scenes)
}

func inject(f lab.Fault) func(*server) { return func(s *server) { s.g.Inject(0, f) } }

func (r row) want(t testing.TB, o outcome) {
	if !slices.ContainsFunc(o.history, func(e ereports.Ereport) bool { return strings.Contains(e.Detail, "resetting by "+r.rungs) }) {
		t.Errorf("want the loss to announce %s", r.rungs)
	}
	if cause, restored := o.cured(t); cause.Class != r.cause || restored.Evidence["rungs"] != r.rungs {
		t.Errorf("got %s cured by %q, want %s cured by %q", cause.Class, restored.Evidence["rungs"], r.cause, r.rungs)
	}
}
