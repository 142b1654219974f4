package supervisor

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/lane"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/state"
)

const (
	// relearnEvery catches the changes that raise no event.
	relearnEvery = 30 * time.Second
	// learnDuty keeps a storm of host events from costing more than a
	// twentieth of a core.
	learnDuty = 20
	// lastRepayment is how long after a replay its failures are last tried again.
	lastRepayment = 64 * time.Second
	// diskWait is how long a recovery waits for its journal.
	diskWait = 250 * time.Millisecond
)

// A learner reads settings in the background while the NIC is healthy.
type learner struct {
	reading <-chan lane.Result[nic.Snapshot]
	scope   nic.Scope
	began   time.Time
	read    *nic.Snapshot // trusted only if the next sample is healthy too

	hostChanges, deviceChanges uint64    // as of the last reading
	plugs                      uint64    // as of the last welcome
	hostDue, allDue            time.Time // the earliest for an event; the latest without one
	complaint                  string

	replayed   time.Time
	repayAfter time.Duration // since then; 0 is never
}

func (l *learner) discard() { l.reading, l.read, l.allDue = nil, nil, time.Time{} }

func (l *learner) finish(r lane.Result[nic.Snapshot], log *slog.Logger) {
	l.reading, l.hostDue = nil, time.Now().Add(min(learnDuty*time.Since(l.began), relearnEvery))
	if r.Err == nil {
		l.read, l.complaint = &r.Value, ""
		return
	}
	l.allDue = time.Now().Add(time.Second)
	if r.Err.Error() == l.complaint {
		return
	}
	l.complaint = r.Err.Error()
	log.Warn("cannot read the settings", "error", r.Err)
}

// learn is called with each sample.
func (m *machine) learn(ctx context.Context, suspect bool) {
	l, s := &m.learner, m.sample
	// What a sick device says is still better than knowing nothing.
	sick := s.Bus.Faults != 0 && m.record.Learned != nil
	if !s.Present || sick || m.record.Recovery.ENA != 0 {
		l.discard()
		return
	}
	if l.read != nil {
		m.absorb(*l.read, l.scope)
		l.read = nil
	}
	now := time.Now()
	switch {
	case l.reading != nil, suspect && m.record.Learned != nil:
		return
	case s.DeviceChanges != l.deviceChanges || !now.Before(l.allDue):
		l.scope, l.deviceChanges, l.allDue = nic.ScopeAll, s.DeviceChanges, m.nextTurn(now)
	case s.HostChanges != l.hostChanges && !now.Before(l.hostDue):
		l.scope = nic.ScopeHost
	default:
		return
	}
	l.hostChanges, l.began, l.reading = s.HostChanges, now, m.dev.startLearning(ctx, l.scope)
}

// nextTurn gives each NIC its own second in which to be read again. A reading
// goes through the whole host's tables, so many NICs get a longer round.
func (m *machine) nextTurn(now time.Time) time.Time {
	all := m.sup.all()
	round := max(relearnEvery, time.Duration(len(all))*time.Second)
	turn := now.Truncate(round).Add(time.Duration(slices.Index(all, m)) * time.Second)
	for !turn.After(now) {
		turn = turn.Add(round)
	}
	return turn
}

// absorb makes a reading the learned settings.
func (m *machine) absorb(snap nic.Snapshot, scope nic.Scope) {
	old, learned := m.record.Learned, snap.Settings.With(nil)
	if scope == nic.ScopeAll {
		m.know(snap.Properties)
	}
	for key, setting := range old {
		// Without a link, drivers hide or misreport some of their settings.
		_, shown := learned[key]
		if !shown && setting.OnDevice && (scope == nic.ScopeHost || !m.sample.Carrier) || slices.Contains(snap.Unsure, key) {
			learned[key] = setting
		}
	}
	owed := nic.Settings{}
	for _, key := range m.record.Owed.Missing(learned) {
		if old[key].Equal(learned[key]) { // Else someone has chosen another value.
			owed[key] = m.record.Owed[key]
		}
	}
	// Lifetimes alone are not worth a write: the journal brings them up to date.
	changed := len(old) != len(learned) || len(old.Missing(learned)) > 0 || len(owed) != len(m.record.Owed)
	if slices.ContainsFunc(old.Missing(learned), func(key string) bool { return old[key].OnDevice || key == nic.KeyMTU }) {
		m.dog.Excuse() // Such changes restart the link.
	}
	m.record.Learned = learned
	m.owe(owed)
	if changed {
		m.save()
	}
}

// owe records the settings that the host should have and does not.
func (m *machine) owe(owed nic.Settings) {
	m.record.Owed = owed
	if len(owed) == 0 {
		m.setCondition(owing, "")
		return
	}
	const most = 10
	keys := slices.Sorted(maps.Keys(owed))
	if len(keys) > most {
		keys = append(keys[:most], fmt.Sprintf("and %d more", len(keys)-most))
	}
	m.setCondition(owing, "these settings would not come back: "+strings.Join(keys, ", "))
}

// repay tries again, for a minute after a replay, what would not come back then.
// A route may have waited for its address to be checked, or a bridge to forward.
func (m *machine) repay(ctx context.Context) {
	l := &m.learner
	if l.repayAfter == 0 || time.Since(l.replayed) < l.repayAfter {
		return
	}
	if l.repayAfter *= 2; l.repayAfter > lastRepayment {
		l.repayAfter = 0
	}
	ctx = context.WithoutCancel(ctx)
	if len(replayable(m.record.Owed, nil)) == 0 || m.refresh(ctx) != nil {
		return
	}
	want := m.record.Learned.With(nil)
	maps.Copy(want, m.record.Owed)
	if o, err := m.reconcile(ctx, goal{want: want, rounds: 1}); err == nil {
		m.absorb(o.snap, nic.ScopeAll)
	}
}

// want returns the settings that a replay must leave.
func (m *machine) want() nic.Settings {
	want := m.record.Learned.With(nil)
	maps.Copy(want, m.record.Owed)
	return want.With(m.pins())
}

func (m *machine) save() {
	m.record.Identity = m.dev.raw.Info().Identity
	m.record.Identity.Address, m.record.Identity.MAC, m.record.Identity.Name = m.id.Address, m.id.MAC, m.id.Name
	m.sup.cfg.Store.Put(m.record)
	m.show()
}

// journal records a recovery before its next step, if the disk is quick enough.
func (m *machine) journal(ctx context.Context, r state.Recovery) {
	m.record.Recovery = r
	m.save()
	ctx, cancel := context.WithTimeout(ctx, diskWait)
	defer cancel()
	if err := m.sup.cfg.Store.Sync(ctx); err != nil {
		m.log().Warn("going on from memory", "error", err)
	}
}

// identify follows a rename, a move to another slot, or a change of card.
func (m *machine) identify() {
	info := m.dev.raw.Info()
	was, id := m.id, info.Identity
	if m.id, m.driver = id, info.Driver; id.Key() == was.Key() {
		return
	}
	if id.MAC != was.MAC {
		m.log().Info("another card has taken this one's place", "was", was.MAC, "now", id.MAC)
		m.record = state.Record{Pinned: m.sup.cfg.Store.Get(id).Pinned, Boot: m.sup.cfg.Boot}
		m.owe(nil)
	} else {
		m.sup.cfg.Store.Put(state.Record{Identity: was})
	}
	m.save()
}

// welcome configures an interface that has appeared by no doing of ours. A NIC
// that was unplugged gets everything back. One that an operator rebound or
// moved is theirs to configure, and like any NIC at start gets only its pins.
func (m *machine) welcome(ctx context.Context) {
	replugged := m.sample.Plugs != m.learner.plugs && m.record.Learned != nil
	m.learner.plugs = m.sample.Plugs
	m.forget()
	if m.policy.Observe {
		return
	}
	ctx = context.WithoutCancel(ctx)
	if len(m.policy.Pins) > 0 && m.properties == nil && m.sample.Bus.Faults == 0 {
		snap, _ := m.dev.read(ctx) // If that fails, the pins wait for a replay or an audit.
		m.know(snap.Properties)
	}
	want := nic.Settings{}.With(m.pins())
	if replugged {
		want = m.want()
		m.journal(ctx, state.Recovery{ENA: uint64(ereports.NewENA()), Began: time.Now(), Cause: "the NIC was plugged in again"})
	} else if len(want) == 0 {
		return
	}
	m.recovering = true
	m.show()
	m.settle(ctx, want, replugged && want[nic.KeyAdmin].Value == "up")
	m.recovering, m.record.Recovery = false, state.Recovery{}
	m.save()
}
