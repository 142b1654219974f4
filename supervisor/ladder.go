package supervisor

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/nic"
)

// recheckEvery is how often a lost NIC is tried between passes of the ladder.
const recheckEvery = 2 * time.Second

// An attempt is one try at step 4. One without a name resets nothing: it sees
// whether an earlier reset, or someone else, has cured the device.
type attempt struct {
	name  string
	rung  nic.Rung
	reset func(context.Context) error
}

var recheck = attempt{}

func rank(r nic.Rung) int { return slices.Index(nic.Ladder(), r) }

// ladder returns the rungs that may be used now.
func (m *machine) ladder() []nic.Rung {
	var rungs []nic.Rung
	for _, rung := range nic.Ladder() {
		if _, _, err := m.offer(rung); err == nil {
			rungs = append(rungs, rung)
		}
	}
	return rungs
}

var errNoRung = errors.New("the NIC has no such rung")

// offer returns the best permitted form of a rung, and who must join in it.
func (m *machine) offer(rung nic.Rung) (nic.Offer, []*machine, error) {
	err := errNoRung
	for _, offer := range m.dev.raw.Info().Rungs {
		if offer.Rung != rung {
			continue
		}
		var peers []*machine
		if peers, err = m.permit(offer); err == nil {
			return offer, peers, nil
		}
	}
	return nic.Offer{}, nil, err
}

// from returns the rungs from first up. If there are none, the harshest one
// below is better than nothing.
func from(rungs []nic.Rung, first nic.Rung) []nic.Rung {
	i := slices.IndexFunc(rungs, func(r nic.Rung) bool { return rank(r) >= rank(first) })
	if i < 0 {
		i = max(0, len(rungs)-1)
	}
	return rungs[i:]
}

// attempts yields passes up the ladder, with a growing wait after each, until ctx ends.
func (m *machine) attempts(ctx context.Context, inc *incident) iter.Seq[attempt] {
	return func(yield func(attempt) bool) {
		if inc.resumed && !yield(recheck) {
			return
		}
		if inc.invite != nil && !yield(m.accept(inc, inc.invite)) {
			return
		}
		for pass := 0; m.climb(ctx, inc, yield) && m.backOff(ctx, inc, backoff(firstRetry, pass), yield); pass++ {
			// A deep reset may have left a device that a gentler one can finish.
			if inc.order == nil && rank(inc.Rung) > rank(nic.RungRebind) {
				inc.Rung = nic.RungRebind
			}
			inc.failures = nil
			m.prepare(context.WithoutCancel(ctx), inc)
		}
	}
}

// climb yields one pass. Like backOff, it reports whether to go on.
func (m *machine) climb(ctx context.Context, inc *incident, yield func(attempt) bool) bool {
	release, ok := m.awaitTurn(ctx, inc, yield)
	if !ok {
		return false
	}
	defer release()
	for _, rung := range from(m.ladder(), inc.Rung) {
		if ctx.Err() != nil {
			break
		}
		if !yield(attempt{string(rung), rung, func(ctx context.Context) error { return m.reset(ctx, inc, rung) }}) {
			return false
		}
	}
	// However the pass ended, leave the device as whole as it can be.
	if !inc.replayed && !yield(recheck) {
		return false
	}
	if inc.Whole = inc.readBack != nil; inc.Whole {
		m.journal(context.WithoutCancel(ctx), inc.Recovery)
	}
	return ctx.Err() == nil
}

// reset is step 4, for this device and every other that the rung hits.
func (m *machine) reset(ctx context.Context, inc *incident, rung nic.Rung) error {
	offer, peers, err := m.offer(rung)
	if err != nil {
		return err
	}
	m.dev.allow(m.guestPatience())
	done, err := m.invitePeers(peers, rung, inc)
	if err != nil {
		return err
	}
	defer done()
	if rung != inc.Rung {
		inc.Rung = rung
		m.journal(ctx, inc.Recovery)
	}
	m.log().Info("resetting", "rung", rung)
	err = m.dev.reset(ctx, offer)
	if !refused(err) {
		inc.note(string(rung))
		inc.cure = rung
		m.resets++
	}
	return err
}

// note records that a reset has hit the device.
func (inc *incident) note(reset string) {
	const most = 12
	inc.tried = append(inc.tried[max(0, len(inc.tried)-most+1):], reset)
	inc.replayed, inc.readBack = false, nil
}

// backOff says why service is still lost, and waits for the next pass.
func (m *machine) backOff(ctx context.Context, inc *incident, wait time.Duration, yield func(attempt) bool) bool {
	if len(inc.failures) == 0 {
		inc.failures = []string{"none may be used"}
	}
	why := fmt.Sprintf("%s; no reset cured it (%s); trying again in %v", inc.Cause, strings.Join(inc.failures, "; "), wait)
	m.waiting = true
	m.postLost(inc, why)
	inc.reply(errors.New(why))
	defer func() {
		m.waiting, m.retired = false, false
		m.show()
	}()
	retry, tick := time.After(wait), time.NewTicker(recheckEvery)
	defer tick.Stop()
	for {
		if inc.transmits && m.dropping { // Whatever still works may as well.
			m.leaveDropMode(context.WithoutCancel(ctx))
		}
		select {
		case <-ctx.Done():
			return false
		case o := <-m.orders:
			inc.order, inc.Rung = &o, o.rung
			return true
		case inv := <-m.invites:
			m.prepare(context.WithoutCancel(ctx), inc)
			if !yield(m.accept(inc, inv)) {
				return false
			}
		case <-retry:
			if !m.setDown(inc) && !m.retired {
				return true
			}
			retry = time.After(recheckEvery)
		case <-tick.C:
			if m.dev.allow(recheckEvery); m.rest(ctx, inc) {
				return true
			}
			if !m.retired && m.worthChecking(ctx, inc) && !yield(recheck) {
				return false
			}
		}
	}
}

// setDown reports that an operator has taken the interface down since the last
// replay, and so wants it left alone.
func (m *machine) setDown(inc *incident) bool {
	s := m.sample
	return inc.Whole && s.Present && s.Epoch == inc.epoch && !s.Up && m.record.Learned[nic.KeyAdmin].Value == "up"
}

func (m *machine) worthChecking(ctx context.Context, inc *incident) bool {
	if !m.resample(ctx) || !m.sample.Present {
		return false
	}
	if m.sample.Epoch != inc.epoch && inc.Whole {
		inc.Whole = false // The new interface has none of the settings.
		m.journal(ctx, inc.Recovery)
	}
	return m.sample.Epoch != inc.epoch || m.sample.Carrier || !inc.Carrier
}
