package deadline

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStuckCallIsNotStartedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var slot Slot
		free, calls := make(chan struct{}), make(chan context.Context, 3)
		call := func(ctx context.Context) (int, error) {
			calls <- ctx
			<-free
			return 7, nil
		}
		began := time.Now()
		if _, err := Call(t.Context(), &slot, time.Second, call); !errors.Is(err, ErrTimeout) || time.Since(began) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
		if (<-calls).Err() == nil {
			t.Error("the abandoned call's context has not ended")
		}
		if _, err := Call(t.Context(), &slot, time.Second, call); !errors.Is(err, ErrStuck) || len(calls) != 0 {
			t.Errorf("got %v", err)
		}
		close(free)
		synctest.Wait()
		if n, err := Call(t.Context(), &slot, time.Second, call); n != 7 || err != nil {
			t.Errorf("got %d, %v", n, err)
		}
	})
}
