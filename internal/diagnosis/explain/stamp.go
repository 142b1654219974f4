package explain

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A moment is what a line tells of its time.
type moment struct {
	text string // as written
	// time is set only if the line has a whole date. A missing year is not guessed.
	time time.Time
	// seconds compares the lines of one log, if known is set.
	seconds float64
	known   bool
}

var (
	isoStamp    = regexp.MustCompile(`(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:[.,]\d+)?)(Z|[+-]\d\d:?\d\d| UTC)?`)
	wordStamp   = regexp.MustCompile(`(\pL{3,5}\.?) +(\d\d?) (\d\d:\d\d:\d\d(?:\.\d+)?)( \d{4}\b)?`)
	uptimeStamp = regexp.MustCompile(`\[ *(\d+\.\d+)\]`)
)

// readStamp finds the best time in a line's prefix. One with no zone is local.
func readStamp(prefix string) moment {
	if f := isoStamp.FindStringSubmatch(prefix); f != nil {
		layout, zone := "2006-01-02 15:04:05", strings.NewReplacer(":", "", " UTC", "Z").Replace(f[3])
		if zone != "" {
			layout += "Z0700"
		}
		t, err := time.ParseInLocation(layout, f[1]+" "+f[2]+zone, time.Local)
		return dated(f[0], t, err == nil, true)
	}
	if f := wordStamp.FindStringSubmatch(prefix); f != nil {
		year := f[4]
		if year == "" {
			year = " 2000" // A leap year, so that every day is in it.
		}
		t, err := time.ParseInLocation("Jan 2 15:04:05 2006", f[1]+" "+f[2]+" "+f[3]+year, time.Local)
		return dated(f[0], t, err == nil, f[4] != "")
	}
	if f := uptimeStamp.FindStringSubmatch(prefix); f != nil {
		seconds, err := strconv.ParseFloat(f[1], 64)
		return moment{text: f[1], seconds: seconds, known: err == nil}
	}
	return moment{}
}

func dated(text string, t time.Time, valid, whole bool) moment {
	m := moment{text: text, seconds: float64(t.UnixMilli()) / 1e3, known: valid}
	if _, err := t.MarshalJSON(); valid && whole && err == nil {
		m.time = t
	}
	return m
}
