package telemetry

import (
	"context"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/log"
	sdklog "go.opentelemetry.io/otel/sdk/log"
	"go.opentelemetry.io/otel/sdk/resource"
	"go.opentelemetry.io/otel/trace"

	"github.com/nicwarden/nicwarden/ereports"
)

// A logSender sends each ereport as a log record.
type logSender struct {
	sdklog.Exporter
	names  namer
	logger log.Logger
	made   *logRecorder
}

// A logRecorder catches what the SDK makes, which would else hide a failed export.
type logRecorder struct{ records []sdklog.Record }

func (b *logRecorder) OnEmit(_ context.Context, r *sdklog.Record) error {
	b.records = append(b.records, r.Clone())
	return nil
}

func (*logRecorder) Enabled(context.Context, sdklog.EnabledParameters) bool { return true }
func (*logRecorder) Shutdown(context.Context) error                         { return nil }
func (*logRecorder) ForceFlush(context.Context) error                       { return nil }

func newLogSender(exporter sdklog.Exporter, res *resource.Resource) logSender {
	made := new(logRecorder)
	return logSender{exporter, newNamer(res), sdklog.NewLoggerProvider(sdklog.WithResource(res), sdklog.WithProcessor(made)).Logger(scope), made}
}

func (s logSender) send(ctx context.Context, batch []ereports.Ereport) error {
	defer func() { s.made.records = nil }()
	for _, e := range batch {
		within := ctx
		if inIncident(e) {
			within = trace.ContextWithSpanContext(ctx, s.names.span(e, ""))
		}
		s.logger.Emit(within, s.record(e))
	}
	return s.Export(ctx, s.made.records)
}

func (s logSender) record(e ereports.Ereport) (r log.Record) {
	severity := log.SeverityWarn
	switch {
	case e.Fatal, e.Class == ereports.ServiceLost:
		severity = log.SeverityError
	case slices.Contains([]ereports.Class{ereports.ServiceRestored, ereports.LinkUp, ereports.LinkPresent, ereports.CaseClosed}, e.Class):
		severity = log.SeverityInfo
	}
	r.SetTimestamp(e.Time)
	r.SetEventName(string(e.Class))
	r.SetSeverity(severity)
	r.SetSeverityText(severity.String())
	r.SetBody(text("", e.Detail).Value)
	r.AddAttributes(subject(e)...)
	r.AddAttributes(text("nicwarden.class", string(e.Class)), attribute.Bool("nicwarden.fatal", e.Fatal), attribute.Int64("nicwarden.count", int64(max(1, e.Count))),
		text("log.record.uid", hex.EncodeToString(s.names.hash(e, fmt.Sprint("record ", e.Seq))[:16])))
	for _, key := range slices.Sorted(maps.Keys(e.Evidence)) {
		r.AddAttributes(text("nicwarden.evidence."+key, e.Evidence[key]))
	}
	return r
}
