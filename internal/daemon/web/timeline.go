package web

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/supervisor"
)

const (
	defaultPeriod = 24 * time.Hour
	// mostChanges bounds the changes of service on a timeline.
	mostChanges = 2000
	// thinnest keeps a short outage visible, in percent of the width.
	thinnest = 0.3
)

type timeline struct {
	Since, Until time.Time
	Rows         []*row
}

// A row is one NIC's part of a timeline.
type row struct {
	NIC     string
	Bars    []bar
	Outages int
	Down    time.Duration

	state supervisor.Service // as far as the history has been read; empty before its first change
	from  time.Time
	ena   ereports.ENA
}

// A bar is a time of lost or degraded service.
type bar struct {
	X, Width float64 // in percent
	State    supervisor.Service
	ENA      ereports.ENA
	Title    string
}

func (s Source) timeline(nics []supervisor.Status, q ereports.Query, now time.Time) timeline {
	t := timeline{Until: now}
	if !q.Until.IsZero() && q.Until.Before(now) {
		t.Until = q.Until
	}
	t.Since = q.Since
	if t.Since.IsZero() || !t.Since.Before(t.Until) {
		t.Since = t.Until.Add(-defaultPeriod)
	}
	var changes []ereports.Ereport
	for e, err := range s.History.Read(ereports.Query{Classes: []string{"service.lost", "service.degraded", "service.restored"},
		Since: t.Since, Until: t.Until, Newest: mostChanges}) {
		if err == nil { // The history below tells of damage.
			e.Evidence, e.Detail = map[string]string{ereports.OutageMS: e.Evidence[ereports.OutageMS]}, ""
			changes = append(changes, e)
		}
	}
	if len(changes) == mostChanges { // Blank would mean that all was well.
		t.Since = changes[0].Time
	}
	rows := map[string]*row{}
	for _, n := range nics {
		r := &row{NIC: n.NIC, from: t.Since}
		rows[n.Address+" "+n.MAC], t.Rows = r, append(t.Rows, r)
	}
	for _, e := range changes {
		if r := rows[e.Address+" "+e.MAC]; r != nil {
			t.change(r, e)
		}
	}
	for i, r := range t.Rows {
		if t.Until.Equal(now) { // It may have been so since before the period.
			r.state = cmp.Or(r.state, nics[i].Service)
		}
		t.end(r, t.Until)
	}
	return t
}

func (t *timeline) change(r *row, e ereports.Ereport) {
	ms, err := strconv.ParseInt(e.Evidence[ereports.OutageMS], 10, 64)
	began := e.Time.Add(-time.Duration(ms) * time.Millisecond)
	next := map[ereports.Class]supervisor.Service{ereports.ServiceLost: supervisor.Lost, ereports.ServiceDegraded: supervisor.Degraded, ereports.ServiceRestored: supervisor.OK}[e.Class]
	switch {
	case next == r.state:
		return
	case next == supervisor.Lost:
		e.Time = began
	case r.state == "" && err == nil: // The loss began before the period.
		r.state, r.from, r.ena = supervisor.Lost, began, e.ENA
	case r.state == "" && next == supervisor.OK:
		r.state, r.ena = supervisor.Degraded, e.ENA
	}
	t.end(r, e.Time)
	r.state, r.from, r.ena = next, e.Time, e.ENA
}

// end draws a row's present state up to a time.
func (t *timeline) end(r *row, until time.Time) {
	if r.state != supervisor.Lost && r.state != supervisor.Degraded {
		return
	}
	percent := func(at time.Time) float64 {
		return min(100, max(0, 100*at.Sub(t.Since).Seconds()/max(1, t.Until.Sub(t.Since).Seconds())))
	}
	length, x := max(0, until.Sub(r.from)).Round(100*time.Millisecond), min(percent(r.from), 100-thinnest)
	r.Bars = append(r.Bars, bar{X: x, Width: max(thinnest, percent(until)-x), State: r.state, ENA: r.ena,
		Title: fmt.Sprintf("%s for %v from %s", r.state, length, r.from.Local().Format(time.DateTime))})
	if r.state == supervisor.Lost {
		r.Outages, r.Down = r.Outages+1, r.Down+length
	}
}
