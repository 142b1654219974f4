package supervisor

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/sim"
)

// slowEvidence waits for a dump that never comes, for most of the time that it is given.
type slowEvidence struct{ nic.Device }

func (slowEvidence) Evidence(ctx context.Context) (map[string]string, error) {
	var enough <-chan time.Time
	if due, ok := ctx.Deadline(); ok {
		enough = time.After(time.Until(due) * 3 / 4)
	}
	select {
	case <-enough:
	case <-ctx.Done():
	}
	return map[string]string{"kernel_log": "tx timeout"}, nil
}

func TestASlowDumpDoesNotCostTheOtherEvidence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDevice(slowEvidence{sim.New("eth0")}, DefaultPolicy().Watchdog.Command)
		equal(t, "the log", d.evidence(t.Context())["kernel_log"], "tx timeout")
	})
}
