package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/loss"
)

// slowLink is how long a link takes before the history says that it is awaited,
// however long LinkTimeout is. Else the loss could become a case.
const slowLink = 10 * time.Second

// tellSlowLink is called whenever a sound device is found without its link.
func (m *machine) tellSlowLink() {
	inc := m.incident
	if m.phase.inRecovery() && m.policy.LinkTimeout > slowLink && !inc.replayAt.IsZero() && time.Since(inc.replayAt) >= slowLink {
		inc.replayAt = time.Time{}
		m.postWaiting(inc, waitsForLink)
	}
}

// whileReplaying runs a call that goes through every setting. With very many,
// the time that it takes is the host's and not the device's, and the history says so.
func (m *machine) whileReplaying(call func()) {
	inc := m.incident
	if !m.phase.inRecovery() || m.dev.size < loss.ManySettings || inc.replayAt.IsZero() {
		call()
		return
	}
	began, done := time.Now(), make(chan struct{})
	defer func() { inc.replayTook += time.Since(began) }()
	go func() {
		defer close(done)
		call()
	}()
	select {
	case <-done:
	case <-time.After(slowLink - inc.replayTook):
		inc.replayAt = time.Time{}
		evidence := m.lossEvidence(inc)
		evidence[ereports.Hearsay] = "true"
		m.postLost(inc.ena(), fmt.Sprintf("%s; the device looks sound again, and its %d settings are still being put back", inc.Cause, m.dev.size), evidence)
		m.publish()
		<-done
	}
}

// postWaiting excuses the device for the wait, unless its fault took the link
// and more than one rung has failed to bring it back.
func (m *machine) postWaiting(inc *incident, reason string) {
	evidence := m.lossEvidence(inc)
	if !inc.LinkFault || len(inc.tried) <= 1 {
		evidence[ereports.Hearsay] = "true"
	}
	m.postLost(inc.ena(), inc.Cause+"; "+reason, evidence)
}

// awaitLinkAside hands the NIC back to the host and the watchdog while its link
// trains, or its cable is out. That can take any time, and must hold up nobody.
func (m *machine) awaitLinkAside(ctx context.Context, inc *incident) {
	m.adopt(ctx, m.want(), inc.readBack)
	m.learner.retryOnce(m.policy.SilencePatience) // The link may need what is missing.
	m.dog.ExpectLink()
	m.history.climb.retryAt = time.Time{}
	inc.Whole, inc.agreed, inc.resumed, inc.unhealthyAt = true, false, false, time.Now()
	m.journal(ctx, inc.Recovery)
	m.postWaiting(inc, m.next(inc).reason)
	m.enter(awaitingLink)
	inc.reply(errors.New(m.loss))
}

// followWait runs step 6 once the link is back, and else asks whether to wait
// on. It reports whether it has done anything.
func (m *machine) followWait(ctx context.Context) bool {
	inc, work := m.incident, context.WithoutCancel(ctx)
	if !m.sample.Carrier {
		if r := m.next(inc); !m.sample.Up || r.action == wait || r.action == report {
			return false
		}
		m.escalate(ctx, inc, errors.New("the link, which went with the fault, did not come back"))
		return true
	}
	switch err := m.check(work, inc); {
	case err == nil:
		m.forget()
		m.capture(work)
		m.restore(work, inc)
	case !errors.Is(err, errNoLink) && !errors.Is(err, errSetDown):
		m.escalate(ctx, inc, err)
	}
	return true
}

// escalate takes the recovery up again, its last rung having failed after all.
func (m *machine) escalate(ctx context.Context, inc *incident, why error) {
	m.failed(context.WithoutCancel(ctx), inc, attempt{name: string(inc.cure)}, why)
	inc.reason = fmt.Sprintf("going on, since %v", why)
	m.enter(recovering)
	m.recover(ctx)
}
