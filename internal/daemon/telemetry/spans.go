package telemetry

import (
	"context"
	"fmt"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/base/timeline"
)

// A span is one that an ereport tells of.
type span struct {
	name       string
	id, parent trace.SpanContext
	start      time.Time
	length     time.Duration
	attrs      []attribute.KeyValue
	failure    string
}

// spansOf returns an incident's detection for its cause, and its steps for the
// ereport that lists them. The root span comes last, when the outage ends.
func (n namer) spansOf(e ereports.Ereport) (spans []span) {
	root := n.span(e, "")
	if age, ok := milliseconds(e, ereports.DetectedMS); ok {
		spans = append(spans, span{name: "detect", id: n.span(e, fmt.Sprint(e.Seq)), parent: root, start: e.Time.Add(-age), length: age,
			attrs: []attribute.KeyValue{text("nicwarden.class", string(e.Class))}, failure: e.Detail})
	}
	length, ended := outage(e)
	began, err := time.Parse(time.RFC3339Nano, e.Evidence[ereports.BeganAt])
	if err != nil {
		began = e.Time.Add(-length)
	}
	parents := map[string]trace.SpanContext{}
	for i, step := range timeline.Parse(e.Evidence[timeline.Key]) {
		s := span{name: step.Name, id: n.span(e, fmt.Sprint(e.Seq, i)), parent: root, start: began.Add(step.Start), length: step.Length,
			attrs: []attribute.KeyValue{text("nicwarden.result", string(step.Result))}, failure: step.Why}
		if whole, part, ok := strings.Cut(step.Name, "/"); ok && parents[whole].IsValid() {
			s.name, s.parent = part, parents[whole]
		}
		if rung, ok := step.Rung(); ok {
			s.attrs = append(s.attrs, text("nicwarden.rung", rung))
		}
		parents[step.Name], spans = s.id, append(spans, s)
	}
	if ended {
		spans = append(spans, span{name: "incident", id: root, start: began, length: max(length, e.Time.Sub(began)),
			attrs: []attribute.KeyValue{text("nicwarden.class", string(e.Class)), text("nicwarden.detail", e.Detail)}})
	}
	return spans
}

// A spanSender sends the spans that ereports tell of.
type spanSender struct {
	sdktrace.SpanExporter
	names  namer
	tracer trace.Tracer
	made   *spanRecorder
}

// A spanRecorder gives the SDK each span's ID, and catches what it makes.
type spanRecorder struct {
	next  trace.SpanContext
	spans []sdktrace.ReadOnlySpan
}

func (b *spanRecorder) NewIDs(context.Context) (trace.TraceID, trace.SpanID) {
	return b.next.TraceID(), b.next.SpanID()
}

func (b *spanRecorder) ExportSpans(_ context.Context, spans []sdktrace.ReadOnlySpan) error {
	b.spans = append(b.spans, spans...)
	return nil
}

func (b *spanRecorder) NewSpanID(context.Context, trace.TraceID) trace.SpanID { return b.next.SpanID() }
func (*spanRecorder) Shutdown(context.Context) error                          { return nil }

func newSpanSender(exporter sdktrace.SpanExporter, res *resource.Resource) spanSender {
	made := new(spanRecorder)
	// Incidents are too rare to sample.
	provider := sdktrace.NewTracerProvider(sdktrace.WithResource(res), sdktrace.WithSampler(sdktrace.AlwaysSample()),
		sdktrace.WithIDGenerator(made), sdktrace.WithSyncer(made))
	return spanSender{exporter, newNamer(res), provider.Tracer(scope), made}
}

func (s spanSender) send(ctx context.Context, batch []ereports.Ereport) error {
	defer func() { s.made.spans = nil }()
	for _, e := range batch {
		for _, sp := range s.names.spansOf(e) {
			s.made.next = sp.id
			_, live := s.tracer.Start(trace.ContextWithSpanContext(ctx, sp.parent), sp.name,
				trace.WithTimestamp(sp.start), trace.WithAttributes(subject(e)...), trace.WithAttributes(sp.attrs...))
			if sp.failure != "" {
				live.SetStatus(codes.Error, text("", sp.failure).Value.AsString())
			}
			live.End(trace.WithTimestamp(sp.start.Add(sp.length)))
		}
	}
	return s.ExportSpans(ctx, s.made.spans)
}
