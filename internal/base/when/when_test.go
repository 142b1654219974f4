package when

import (
	"flag"
	"os"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line may choose another.
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

// now is a Wednesday.
var now = time.Date(2027, 3, 10, 9, 30, 0, 0, time.FixedZone("CET", 3600))

func TestTimesAsPeopleTypeThem(t *testing.T) {
	for want, texts := range map[string]string{
		"2027-03-10 09:30:00":      "now|NOW |0",
		"2027-03-10 07:30:00":      "2h|-2h|now-2h|120m|2 hours ago|1h 60m|7:30|07:30:00|7:30am|7:30 A.M.|today 07:30|today at 7:30|06:30Z|06:30 UTC",
		"2027-03-10 08:30:00":      "an hour ago|last hour|1 hr",
		"2027-03-10 08:00:00":      "1.5h|1h30m|1 hour and 30 minutes ago|8am|8 AM",
		"2027-02-24 09:30:00":      "2w|14d|2 weeks ago",
		"2027-03-10 00:00:00":      "today|wednesday|midnight|12am|2027-03-10|2027/3/10|20270310|10.03.2027|Mar 10|10 March|March 10th, 2027",
		"2027-03-09 00:00:00":      "yesterday|Yesterday|tue|Tuesday|last tuesday",
		"2027-03-03 00:00:00":      "last wednesday|3/3/2027",
		"2027-03-09 23:50:00":      "23:50|11:50pm|yesterday 23:50|23:50 yesterday|Mar  9 23:50:00|Tue Mar  9 23:50:00 CET 2027|Tue, 09 Mar 2027 22:50:00 GMT",
		"2027-03-09 12:00:00":      "noon|12pm|yesterday noon",
		"2026-12-20 00:00:00":      "Dec 20|20 dec|20/12/2026|12/20/2026|20-Dec-2026",
		"2024-02-29 00:00:00":      "Feb 29",
		"2026-12-20 15:30:05":      "2026-12-20 15:30:05|2026-12-20T15:30:05|2026-12-20T14:30:05Z|2026-12-20t09:30:05-05:00|2026-12-20 20:00:05 +0530|@1797777005|1797777005",
		"2026-12-20 15:30:05.25":   "2026-12-20 15:30:05.250|2026-12-20T15:30:05,25+01:00|@1797777005.25",
		"2026-12-20 15:30:05.0001": "2026-12-20T14:30:05.000100+00:00",
	} {
		for text := range strings.SplitSeq(texts, "|") {
			if got, err := Start(text, now); err != nil || got.In(now.Location()).Format("2006-01-02 15:04:05.9999") != want {
				t.Errorf("%q: got %v, %v; want %s", text, got, err, want)
			}
		}
	}
}

func TestADayLastsToItsEnd(t *testing.T) {
	for text, want := range map[string]string{"yesterday": "03-10 00:00", "2027-03-01": "03-02 00:00", "2027-03-01 00:00": "03-01 00:00", "1d": "03-09 09:30"} {
		if got, err := End(text, now); err != nil || got.Format("01-02 15:04") != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func TestBadTimesShowValidForms(t *testing.T) {
	for _, text := range []string{"", "2", "2x", "soon", "25:00", "13pm", "2027-02-30", "2027-13-01", "9999999999999h", "10:00 PST", "h", "1h ago ago", strings.Repeat("1s", 99)} {
		if got, err := Start(text, now); err == nil || !strings.Contains(err.Error(), "yesterday 14:30") {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	if _, err := Start("01/02/2027", now); err == nil || !strings.Contains(err.Error(), "2027-02-01 or 2027-01-02") {
		t.Errorf("an ambiguous date gave %v", err)
	}
}

func TestWhatIsPrintedReadsBack(t *testing.T) {
	layouts := []string{time.RFC3339, time.DateTime, time.RFC1123Z, time.ANSIC, time.UnixDate, "2006-01-02 15:04:05.000", "January 2, 2006 3:04:05 PM"}
	rapid.Check(t, func(t *rapid.T) {
		want := time.Unix(rapid.Int64Range(0, 4e9).Draw(t, "time"), 0).In(now.Location())
		text := want.Format(rapid.SampledFrom(layouts).Draw(t, "layout"))
		if got, err := Start(text, now); err != nil || !got.Equal(want) {
			t.Fatalf("%q: got %v, %v", text, got, err)
		}
		length := time.Duration(rapid.Int64Range(0, 1e6).Draw(t, "n")) * rapid.SampledFrom([]time.Duration{time.Millisecond, time.Second, time.Hour}).Draw(t, "unit")
		if got, err := Length(Brief(length)); err != nil || (got-length).Abs() > time.Microsecond {
			t.Fatalf("%v as %q: got %v, %v", length, Brief(length), got, err)
		}
	})
}

func FuzzTime(f *testing.F) {
	for _, seed := range []string{"2h", "last mon 3pm", "2026-12-20T14:30:05.5+01:00", "1/2/2027"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		start, startErr := Start(text, now)
		if end, err := End(text, now); (err == nil) != (startErr == nil) || err == nil && end.Before(start) {
			t.Errorf("%q runs from %v (%v) to %v (%v)", text, start, startErr, end, err)
		}
	})
}
