package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/base/when"
	"github.com/nicwarden/nicwarden/internal/diagnosis/forecast"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/watchdog"
)

const wiped = nic.BusConfigLost | nic.BusNoMaster | nic.BusNoDecode

// supposedFaults are those that a forecast goes through, mildest first. One with
// no finding gets that which the watchdog makes of its state.
var supposedFaults = []struct {
	name, means string
	state       forecast.State
	finding     watchdog.Finding
}{
	{name: "stall", means: "it stops sending or receiving", finding: watchdog.Finding{Class: ereports.DeviceStall}},
	{name: "interrupts-off", means: "disabled: its interrupts are off", state: forecast.State{Bus: nic.BusNoInterrupt}},
	{name: "dma-off", means: "disabled: its DMA is off", state: forecast.State{Bus: nic.BusNoMaster}},
	{name: "decoding-off", means: "disabled: its registers are off", state: forecast.State{Bus: nic.BusNoDecode}},
	{name: "no-response", means: "it does not answer its driver", finding: watchdog.NoResponse("")},
	{name: "unreachable", means: "dead: it has dropped off its bus", state: forecast.State{Bus: nic.BusUnreachable}},
	{name: "stopped", means: "dead: it has stopped running", state: forecast.State{Bus: nic.BusStopped}},
	{name: "wiped", means: "dead: it has lost its PCI set-up", state: forecast.State{Bus: wiped}},
	{name: "lock-stuck", means: "the same, and its driver blocks 'ip'", state: forecast.State{Bus: wiped, LockStuck: true}},
}

// Forecast reads the named NIC once, and tells what Run would make of it and do
// about each kind of fault. It sends no frame, and writes to neither device nor
// store. It is for a Supervisor that is not run, and not for concurrent use.
func (s *Supervisor) Forecast(ctx context.Context, name string) (Status, forecast.Forecast, error) {
	var f forecast.Forecast
	m, err := s.find(name)
	if err != nil {
		return Status{}, f, err
	}
	if v, _ := m.board.read(); m.stop != nil || v.phase != watching {
		return Status{}, f, fmt.Errorf("%s is already supervised", name)
	}
	if err := m.inspect(ctx, &f); err != nil {
		return Status{}, f, err
	}
	// Their state decides whether a rung may hit them, and whether a bond can be moved.
	for _, other := range slices.Concat(m.relatives(), m.members(m.dev.raw.Info().Team)) {
		other.resample(ctx)
	}
	st, offers := m.status(), m.offers()
	f.MissingChecks, f.MissingRungs = m.missing(st)
	for _, rung := range offers.ladder(m.policy, watchdog.Certain) {
		if form, err := offers.best(rung, m.policy); err == nil {
			f.Effects = append(f.Effects, form.effect())
		}
	}
	f.Faults, err = m.outlooks(ctx)
	return st, f, err
}

// inspect takes the readings with which a machine begins.
func (m *machine) inspect(ctx context.Context, f *forecast.Forecast) (err error) {
	if m.sample, err = m.dev.sample(ctx); err != nil {
		return fmt.Errorf("reading its state: %w", err)
	}
	m.seen, f.Broken = true, broken(m.sample)
	defer m.publish()
	switch a, err := m.dev.query(ctx, false); {
	case err != nil:
		f.Broken = cmp.Or(f.Broken, fmt.Errorf("asking it for its link: %w", err))
	case a.Detached:
		f.Broken = cmp.Or(f.Broken, errors.New("its driver has detached it"))
	}
	if f.Broken != nil { // A driver may wait for a sick device, and hold the RTNL lock meanwhile.
		f.Unread = errors.New("a NIC that has failed is not asked for them")
		return nil
	}
	snap, err := deadline.Call(ctx, &m.dev.slots.read, firstReadFactor*m.dev.timeout, m.dev.settings(nic.ScopeAll))
	if err != nil {
		f.Unread = err
		return ctx.Err()
	}
	m.know(snap.Properties)
	m.record.Learned, f.Settings, f.BadPins = snap.Settings, snap.Settings, m.badPins
	m.resample(ctx)
	return nil
}

// missing says why a status lacks each check and rung that it does.
func (m *machine) missing(st Status) (checks map[string]string, rungs map[nic.Rung]string) {
	checks, rungs = map[string]string{}, map[nic.Rung]string{}
	if dev, ok := m.dev.raw.(forecast.Device); ok {
		checks, rungs = dev.Lacks()
	}
	for _, check := range m.dev.raw.Info().Checks {
		if !slices.Contains(st.Checks, check) {
			checks[check] = "the config turns test frames off"
		}
	}
	for _, rung := range nic.Ladder() {
		if !slices.Contains(st.Rungs, rung) {
			rungs[rung] = cmp.Or(st.RungNotes[rung], rungs[rung], errNoRung.Error())
		}
	}
	return checks, rungs
}

func (o offer) effect() forecast.Effect {
	e := forecast.Effect{Rung: o.Rung, KeepsInterface: o.keepsInterface(), Interrupts: o.Interrupts, Destroys: slices.Concat(o.Destroys, o.Assigned), Note: o.Note}
	for _, v := range o.victims {
		e.Resets = append(e.Resets, v.name)
	}
	return e
}

func (m *machine) outlooks(ctx context.Context) ([]forecast.Outlook, error) {
	dev, supposes := m.dev.raw.(forecast.Device)
	var all []forecast.Outlook
	if m.policy.Watchdog.Probe != 0 {
		all = append(all, m.silenceOutlook())
	}
	if supposes {
		defer dev.Suppose(forecast.State{})
	}
	for _, fault := range supposedFaults {
		if supposes && !dev.Suppose(fault.state) || !supposes && fault.state.Bus != 0 {
			continue
		}
		if fault.state.Bus != 0 {
			fault.finding = busFinding(fault.state.Bus)
		}
		gravest, _, _ := strings.Cut(fault.finding.Detail, "; ")
		o := forecast.Outlook{Fault: fault.name, Means: fault.means, Class: fault.finding.Class, Detail: gravest, Rungs: []nic.Rung{}}
		if err := m.dryRun(ctx, dev, fault.finding, &o); err != nil {
			return all, err
		}
		all = append(all, o)
	}
	return all, nil
}

// busFinding shows a watchdog a device with those faults, for as long as it takes.
func busFinding(faults nic.BusFault) watchdog.Finding {
	cfg := watchdog.Defaults()
	dog, began := watchdog.New(cfg), time.Now()
	for passed := time.Duration(0); passed < cfg.Grace; passed += cfg.Interval {
		v := dog.Observe(began.Add(passed), nic.Sample{Present: true, Up: true, Carrier: true, Bus: nic.Bus{Faults: faults}})
		if len(v.Fatal) > 0 {
			return v.Fatal[0]
		}
		if v.Query {
			dog.Answer(nic.Answer{Up: true, Carrier: true}, nil)
		}
	}
	return watchdog.Finding{}
}

// dryRun follows choose through one pass up the ladder in which nothing cures. dev may be nil.
func (m *machine) dryRun(ctx context.Context, dev forecast.Device, f watchdog.Finding, o *forecast.Outlook) error {
	e, offers, h := summarise([]watchdog.Finding{f}, time.Now()), m.offers(), history{}
	var refusals []string
	r := choose(e, offers, h, m.policy)
	for ; r.action == reset; r = choose(e, offers, h, m.policy) {
		form, err := offers.best(r.rung, m.policy)
		if err == nil && dev != nil {
			err = do(ctx, m.dev.resets[r.rung], m.dev.timeout, func(ctx context.Context) error { return dev.Refusal(ctx, form.Offer) })
		}
		switch {
		case err == nil:
			o.Rungs = append(o.Rungs, r.rung)
		case refused(err):
			refusals = append(refusals, strings.TrimPrefix(err.Error(), nic.ErrUnsafe.Error()+": "))
		default:
			return fmt.Errorf("asking about %s: %w", r.rung, err)
		}
		e.trigger, e.remedy, h.climb.failed = byAttempt, r.rung, r.rung
	}
	if len(o.Rungs) == 0 {
		// The deepest rung was the last hope, so its refusal says most.
		o.StaysLost, o.Why = true, r.reason
		if len(refusals) > 0 {
			o.Why = refusals[len(refusals)-1]
		}
	}
	return nil
}

// silenceOutlook is for a silence that has used up the patience.
func (m *machine) silenceOutlook() forecast.Outlook {
	now := time.Now()
	e := summarise([]watchdog.Finding{{Certainty: watchdog.Possible, Age: m.policy.SilencePatience}}, now)
	r := choose(e, m.offers(), history{}, m.policy)
	o := forecast.Outlook{Fault: "silence", Means: "nothing arrives, with no sign of a fault", Class: ereports.LinkSilent, Rungs: []nic.Rung{}, Why: r.reason}
	if r.action == reset {
		o.Rungs, o.Why = []nic.Rung{r.rung}, "once, after "+when.Brief(m.policy.SilencePatience)
	}
	return o
}
