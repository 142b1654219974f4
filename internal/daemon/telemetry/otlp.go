package telemetry

import (
	"context"
	"errors"
	"log/slog"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/exporters/otlp/otlplog/otlploggrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlplog/otlploghttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdklog "go.opentelemetry.io/otel/sdk/log"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// redial replaces gRPC's own pace, which can wait two minutes after an outage.
func redial() grpc.DialOption {
	pace := backoff.DefaultConfig
	pace.MaxDelay = 10 * time.Second
	return grpc.WithConnectParams(grpc.ConnectParams{Backoff: pace, MinConnectTimeout: 5 * time.Second})
}

func newMetricExporter(ctx context.Context, p protocol) (sdkmetric.Exporter, error) {
	if p == overGRPC {
		return otlpmetricgrpc.New(ctx, otlpmetricgrpc.WithDialOption(redial()))
	}
	return otlpmetrichttp.New(ctx)
}

// newSender turns the exporters' retries off. They give up after a minute, and
// the forwarder does not.
func newSender(ctx context.Context, s signal, p protocol, res *resource.Resource) (to sender, err error) {
	var records sdklog.Exporter
	var spans sdktrace.SpanExporter
	switch {
	case s == logs && p == overGRPC:
		records, err = otlploggrpc.New(ctx, otlploggrpc.WithRetry(otlploggrpc.RetryConfig{}), otlploggrpc.WithDialOption(redial()))
	case s == logs:
		records, err = otlploghttp.New(ctx, otlploghttp.WithRetry(otlploghttp.RetryConfig{}))
	case p == overGRPC:
		spans, err = otlptracegrpc.New(ctx, otlptracegrpc.WithRetry(otlptracegrpc.RetryConfig{}), otlptracegrpc.WithDialOption(redial()))
	default:
		spans, err = otlptracehttp.New(ctx, otlptracehttp.WithRetry(otlptracehttp.RetryConfig{}))
	}
	if s == logs {
		return newLogSender(records, res), err
	}
	return newSpanSender(spans, res), err
}

// The HTTP exporters give the status only as text.
var badRequest = regexp.MustCompile(`failed to send (logs )?to \S+: (400|413) `)

// The Collector passes on a back end's 413 only as text.
const tooLargeBeyond = "responded with HTTP Status Code 413"

// refused reports whether the collector objects to the data itself. Anything
// else, a wrong password too, may be mended, and the data is kept until then.
func refused(err error) bool {
	if strings.Contains(err.Error(), tooLargeBeyond) {
		return true
	}
	answer, ok := errors.AsType[grpcError](err)
	if !ok { // An exporter over HTTP must run none of gRPC's code; see Unused.
		return badRequest.MatchString(err.Error())
	}
	code := answer.GRPCStatus().Code()
	return code == codes.InvalidArgument || code == codes.ResourceExhausted && strings.Contains(err.Error(), "larger than max")
}

type grpcError interface {
	error
	GRPCStatus() *status.Status
}

// partlyTaken reports an answer after which OTLP forbids sending again.
func partlyTaken(err error) bool { return strings.Contains(err.Error(), "OTLP partial success") }

// An exportStatus counts the failures of one signal, and logs only changes.
type exportStatus struct {
	signal   signal
	log      *slog.Logger
	failures atomic.Int64
	failing  atomic.Bool
}

func (o *exportStatus) note(err error) {
	switch was := o.failing.Swap(err != nil); {
	case err != nil:
		o.failures.Add(1)
		if !was {
			o.log.Warn("cannot export to the collector", "error", err)
		}
	case was:
		o.log.Info("exporting to the collector again")
	}
}

type metricExporter struct {
	sdkmetric.Exporter
	status *exportStatus
}

func (m metricExporter) Export(ctx context.Context, data *metricdata.ResourceMetrics) error {
	m.status.note(m.Exporter.Export(ctx, data))
	return nil
}
