package watchdog

import (
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

func TestHealthReporters(t *testing.T) {
	r := newRig(Defaults(), 1, true)
	show := func(errors uint64, failing bool) Verdict {
		r.s.Health = []nic.Reporter{{Name: "fw", Errors: errors, Failing: failing}, {Name: "tx"}}
		r.now = r.now.Add(100 * time.Millisecond)
		return r.dog.Observe(r.now, r.s)
	}
	if v := show(40, false); len(v.Errors)+len(v.Impaired) != 0 {
		t.Errorf("for errors from before the start: %+v", v)
	}
	if v := show(43, true); len(v.Errors) != 1 || v.Errors[0].Count != 3 || len(v.Impaired) != 1 || v.Impaired[0].Class != ereports.DeviceHealth || v.Fatal != nil {
		t.Errorf("for new errors: %+v", v)
	}
	if v := show(0, false); len(v.Errors)+len(v.Impaired) != 0 {
		t.Errorf("after a reload: %+v", v)
	}
}

func TestAReportRepeatedWhileNothingIsSent(t *testing.T) {
	say := func(r *rig) {
		r.s.Reports = []nic.Report{{Class: string(ereports.DeviceStall), Count: 1, Remedy: nic.RungLink}}
	}
	r := newRig(Defaults(), 1, true)
	if fatal, at := r.run(time.Minute, then(receiving, say)); len(fatal) != 1 || at < r.dog.cfg.Grace || at > r.dog.cfg.Grace+time.Second {
		t.Errorf("got %+v after %v", fatal, at)
	}
	r = newRig(Defaults(), 1, true)
	if fatal, _ := r.run(time.Minute, then(receiving, say, func(r *rig) { r.answer.Paused++ })); fatal != nil {
		t.Errorf("on a paused link: %+v", fatal)
	}
}

func TestFlapsCountWhileTheCarrierLags(t *testing.T) {
	r := newRig(Defaults(), 1, true)
	r.run(time.Second, func(*rig) {})
	r.run(2*flapLosses*r.dog.cfg.Interval, func(r *rig) { r.s.LinkChanges++ })
	if len(r.errors) != 1 || r.errors[0].Class != ereports.LinkFlapping {
		t.Errorf("got %+v", r.errors)
	}
}

func TestLengthErrorsAloneAreNoDamage(t *testing.T) {
	r := newRig(Defaults(), 1, true)
	r.run(time.Minute, func(r *rig) { r.answer.Counters.RxLength++ })
	if r.errors != nil {
		t.Errorf("got %+v", r.errors)
	}
}
