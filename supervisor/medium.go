package supervisor

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/deadline"
	"github.com/nicwarden/nicwarden/internal/diagnosis/medium"
)

// A mediumReader is a device that can tell of its cable, module and peer.
type mediumReader interface {
	ReadMedium(ctx context.Context) (medium.Reading, error)
}

const (
	// mediumLimit is how long an ereport waits for a reading.
	mediumLimit = 2 * time.Second
	// sameTrouble is how long the reason for a loss of the link also explains its flapping.
	sameTrouble = 5 * time.Minute
)

// mediumEvery has the classes that get a reading, and the least time between two for each.
var mediumEvery = map[ereports.Class]time.Duration{
	ereports.LinkDown: time.Minute, ereports.LinkSlow: time.Minute,
	ereports.LinkFlapping: 5 * time.Minute, ereports.LinkErrors: 5 * time.Minute,
}

// A mediumAnnotator is a History that adds a reading of the medium to ereports of the
// link. It reads aside from the machine, and meanwhile holds back that ereport
// and those after it, which keeps their order. It holds up no loss of service,
// and reads nothing in a pause.
type mediumAnnotator struct {
	sink    History
	dev     mediumReader
	slot    deadline.Slot
	reading sync.WaitGroup

	mu     sync.Mutex
	held   []ereports.Ereport              // guarded by mu; the first awaits a reading
	cancel func()                          // guarded by mu; ends that
	last   map[ereports.Class]mediumResult // guarded by mu
}

type mediumResult struct {
	at      time.Time
	reading medium.Reading
	finding medium.Finding
}

func (x *mediumAnnotator) Post(e ereports.Ereport) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.held = append(x.held, e)
	switch {
	case e.Fatal || e.Class == ereports.ServiceLost || e.Evidence[ereports.WhilePaused] != "":
		x.giveUp()
	case len(x.held) == 1:
		x.advance()
	}
}

// giveUp posts all that is held as it is.
func (x *mediumAnnotator) giveUp() {
	if x.cancel != nil {
		x.cancel()
	}
	for _, e := range x.held {
		x.sink.Post(e)
	}
	x.held = nil
}

// advance posts what is held, up to the next ereport that is due a reading.
func (x *mediumAnnotator) advance() {
	for ; len(x.held) > 0; x.held = x.held[1:] {
		class := x.held[0].Class
		before, every := x.last[class], mediumEvery[class]
		if every == 0 || time.Since(before.at) < every {
			x.sink.Post(x.held[0])
			continue
		}
		ctx, cancel := context.WithCancel(context.Background())
		x.cancel, x.last[class] = cancel, mediumResult{at: time.Now()}
		x.reading.Go(func() {
			defer cancel()
			x.examine(ctx, class, before.reading)
		})
		return
	}
}

func (x *mediumAnnotator) examine(ctx context.Context, class ereports.Class, before medium.Reading) {
	r, err := deadline.Call(ctx, &x.slot, mediumLimit, x.dev.ReadMedium)
	x.mu.Lock()
	defer x.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	e := x.held[0]
	if err == nil {
		f := medium.Judge(class, r, before)
		x.last[class] = mediumResult{time.Now(), r, f}
		// A driver says why only while the link is down, and a module says it only once.
		if down := x.last[ereports.LinkDown]; class == ereports.LinkFlapping && f.Text == "" && down.finding.Text != "" && time.Since(down.at) < sameTrouble {
			f = medium.Finding{Text: "at an earlier loss: " + down.finding.Text, Suspects: down.finding.Suspects}
		}
		e = explained(e, r, f)
	}
	x.sink.Post(e)
	x.held = x.held[1:]
	x.advance()
}

func explained(e ereports.Ereport, r medium.Reading, f medium.Finding) ereports.Ereport {
	evidence := r.Evidence()
	maps.Copy(evidence, e.Evidence)
	if f.Text != "" {
		e.Detail += "; " + f.Text
	}
	if f.Suspects != "" {
		evidence[medium.SuspectsKey] = f.Suspects
	}
	if len(evidence) > 0 {
		e.Evidence = evidence
	}
	return e
}

// annotateLinks puts a mediumAnnotator before the history, if the device has a medium
// to read. end posts what it still holds.
func (m *machine) annotateLinks() (end func()) {
	dev, ok := m.dev.raw.(mediumReader)
	if !ok {
		return func() {}
	}
	x := &mediumAnnotator{sink: m.sink, dev: dev, last: map[ereports.Class]mediumResult{}}
	m.sink = x
	return func() {
		x.mu.Lock()
		x.giveUp()
		x.mu.Unlock()
		x.reading.Wait()
		m.sink = x.sink
	}
}
