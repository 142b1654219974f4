package schedule

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestSpecs(t *testing.T) {
	wednesday := time.Date(2027, 3, 10, 9, 30, 0, 0, time.UTC)
	for text, want := range map[string]string{
		"TZ=UTC 30 3 * * 7": "Sun 03:30", "TZ=UTC  0 3 * * 5-7": "Fri 03:00", "TZ=UTC 0 3 * * 1-7/3": "Thu 03:00", "TZ=UTC 0 3 * * SUN": "Sun 03:00",
		"CRON_TZ=UTC */20 * * * *": "Wed 09:40", "@every 90m": "Wed 11:00", "TZ=UTC @daily": "Thu 00:00",
	} {
		if got := Must(text).schedule.Next(wednesday).Format("Mon 15:04"); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
	for text, cause := range map[string]string{
		"TZ=UTC": "time zone alone", "CRON_TZ=": "time zone alone", "0 0 30 2 *": "never comes", "@every 10ms": "1s", "* * *": "5 fields",
		"61 * * * *": "61", "daily": "5 fields", "@often": "@often", "TZ=Mars/Olympus @daily": "Mars", strings.Repeat("1,", 200): "longer",
	} {
		if err := new(Spec).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), "'30 3 * * sun'") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func FuzzSpec(f *testing.F) {
	for _, seed := range []string{"TZ=UTC 0 3 * * 1-7/2", "@every 1h", "off"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var s Spec
		if now := time.Now(); s.UnmarshalText([]byte(text)) == nil && s.schedule != nil && !s.schedule.Next(now).After(now) {
			t.Errorf("%q never fires", text)
		}
	})
}

func TestWindows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(3*time.Hour + 20*time.Minute) // The fake clock starts at midnight, UTC.
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Hour)
		defer cancel()
		var mu sync.Mutex
		var windows []string
		Run(ctx, Job{Spec: Must("off"), Do: func(context.Context) { t.Error("it ran") }},
			Job{Spec: Must("TZ=UTC 0 3 * * *"), Window: time.Hour, Do: func(ctx context.Context) {
				from := time.Now().UTC().Format("15:04-")
				<-ctx.Done()
				mu.Lock()
				defer mu.Unlock()
				windows = append(windows, from+time.Now().UTC().Format("15:04"))
			}})
		if !slices.Equal(windows, []string{"03:20-04:00", "03:00-04:00"}) {
			t.Errorf("got %v", windows)
		}
	})
}
