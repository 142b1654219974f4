package ereports

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"
)

// A Summary is one NIC's record over a period.
type Summary struct {
	NIC     string    `json:"nic"` // its latest name
	Address string    `json:"address"`
	Since   time.Time `json:"since"`
	Until   time.Time `json:"until"`
	// Counts counts each error that a folded ereport stands for.
	Counts  map[Class]uint64 `json:"counts"`
	Outages int              `json:"outages"`
	// Ongoing says that the last outage had not ended by Until.
	Ongoing bool `json:"ongoing"`
	// DownMS is the part of the outages that lies in the period.
	DownMS int64 `json:"down_ms"`
	// These two are over the outages that ended.
	MeanRecoveryMS    int64 `json:"mean_recovery_ms"`
	LongestRecoveryMS int64 `json:"longest_recovery_ms"`
	// Availability is the share of the period, from 0 to 1, in which service was not lost.
	Availability float64 `json:"availability"`
}

// A tally builds a Summary.
type tally struct {
	Summary
	lostAt   time.Time // while Ongoing
	ended    int64
	recovery time.Duration
}

// Summarise returns a Summary for each NIC that has ereports under q, sorted by
// name. The classes in q restrict only the counts. The period begins no earlier
// than the history, and ends no later than now.
func (l *Log) Summarise(q Query) ([]Summary, error) {
	since, until := q.Since, time.Now()
	if began := l.began(); since.Before(began) && began.Before(until) {
		since = began
	}
	if !q.Until.IsZero() && q.Until.Before(until) {
		until = q.Until
	}
	counted := q
	q.Classes, q.Newest = nil, 0
	tallies := map[string]*tally{}
	var readErr error
	for e, err := range l.Read(q) {
		readErr = err
		if err != nil {
			break
		}
		if since.IsZero() || e.Time.Before(since) { // The clock has been stepped.
			since = e.Time
		}
		key := cmp.Or(e.Address, e.NIC) + " " + e.MAC
		if tallies[key] == nil {
			tallies[key] = &tally{Summary: Summary{Address: e.Address, Counts: map[Class]uint64{}}}
		}
		t := tallies[key]
		t.NIC = e.NIC
		if counted.picksClass(e.Class) {
			t.Counts[e.Class] += max(1, e.Count)
		}
		t.follow(e, q.Since)
	}
	var all []Summary
	for _, key := range slices.Sorted(maps.Keys(tallies)) {
		all = append(all, tallies[key].close(since, until))
	}
	slices.SortStableFunc(all, func(a, b Summary) int { return cmp.Compare(a.NIC, b.NIC) })
	return all, readErr
}

// follow trusts an ereport's own measure of an outage, which no clock step can spoil.
func (t *tally) follow(e Ereport, since time.Time) {
	ms, err := strconv.ParseInt(e.Evidence[OutageMS], 10, 64)
	length, measured := time.Duration(ms)*time.Millisecond, err == nil
	switch e.Class {
	case ServiceLost:
		if !t.Ongoing {
			t.Outages++
			t.Ongoing, t.lostAt = true, e.Time.Add(-length)
		}
	case ServiceRestored, ServiceDegraded:
		switch {
		case !t.Ongoing && !measured:
			return
		case !t.Ongoing: // It began before the period.
			t.Outages++
		case !measured:
			length = max(0, e.Time.Sub(t.lostAt))
		}
		t.Ongoing, t.ended, t.recovery = false, t.ended+1, t.recovery+length
		t.LongestRecoveryMS = max(t.LongestRecoveryMS, length.Milliseconds())
		t.DownMS += min(length, e.Time.Sub(since)).Milliseconds()
	}
}

func (t *tally) close(since, until time.Time) Summary {
	t.Since, t.Until, t.Availability = since, until, 1
	if t.Ongoing {
		t.DownMS += max(0, min(until.Sub(t.lostAt), until.Sub(since))).Milliseconds()
	}
	if t.ended > 0 {
		t.MeanRecoveryMS = t.recovery.Milliseconds() / t.ended
	}
	if t.DownMS > 0 {
		t.Availability = max(0, 1-float64(t.DownMS)/float64(max(1, until.Sub(since).Milliseconds())))
	}
	return t.Summary
}
