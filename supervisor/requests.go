package supervisor

import "context"

// submit hands item to the machine, unless its phase refuses that first.
func submit[T any](ctx context.Context, m *machine, to chan<- T, item T, n need) error {
	for {
		v, changed := m.board.read()
		if err := v.refusal(n); err != nil {
			return err
		}
		select {
		case to <- item:
			return nil
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// request runs f on the machine's goroutine.
func (m *machine) request(ctx context.Context, n need, f func(context.Context) error) error {
	done := make(chan error, 1)
	run := func(ctx context.Context) {
		v := m.view()
		err := v.refusal(n) // The machine may have moved on since submit looked.
		if err == nil {
			err = f(context.WithoutCancel(ctx))
		}
		m.publish()
		done <- err
	}
	if err := submit(ctx, m, m.requests, run, n); err != nil {
		return err
	}
	return await(ctx, done)
}

func await(ctx context.Context, done <-chan error) error {
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
