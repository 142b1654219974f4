package timeline

import (
	"slices"
	"testing"
	"time"
)

func TestStepsSurviveBeingText(t *testing.T) {
	steps := []Step{{"detect", 0, 512 * time.Millisecond, OK, ""}, {"rung:link", time.Second, 7 * time.Microsecond, Failed, "no link\nat all"}}
	got := Parse("nonsense\n" + Format(steps))
	steps[1].Why = "no link at all"
	if !slices.Equal(got, steps) {
		t.Errorf("got %v", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("1s 2ms rung:link failed no link")
	f.Fuzz(func(t *testing.T, text string) {
		if steps := Parse(text); len(Parse(Format(steps))) > len(steps) {
			t.Errorf("%q grew", text)
		}
	})
}
