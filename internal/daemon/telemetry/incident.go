package telemetry

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/resource"
	"go.opentelemetry.io/otel/trace"

	"github.com/nicwarden/nicwarden/ereports"
)

func milliseconds(e ereports.Ereport, key string) (time.Duration, bool) {
	ms, err := strconv.ParseInt(e.Evidence[key], 10, 64)
	return time.Duration(ms) * time.Millisecond, err == nil
}

// outage returns the length of the outage that e ends, if it ends one.
func outage(e ereports.Ereport) (time.Duration, bool) {
	length, ok := milliseconds(e, ereports.OutageMS)
	return length, ok && e.Class != ereports.ServiceLost
}

func inIncident(e ereports.Ereport) bool {
	_, ended := outage(e)
	return ended || e.Fatal || e.Class == ereports.ServiceLost
}

// text makes a device's words fit for protobuf, which refuses all of a batch
// for one string that is not UTF-8.
func text(key, value string) attribute.KeyValue {
	return attribute.String(strings.ToValidUTF8(key, "\uFFFD"), strings.ToValidUTF8(value, "\uFFFD"))
}

// hardwareID adds the MAC to the address, since some cards have two ports at one.
func hardwareID(address, mac string) string { return strings.TrimSuffix(address+"/"+mac, "/") }

func subject(e ereports.Ereport) []attribute.KeyValue {
	attrs := []attribute.KeyValue{text("nicwarden.ena", e.ENA.String())}
	if e.NIC != "" {
		attrs = append(attrs, text("hw.id", hardwareID(e.Address, e.MAC)), text("hw.name", e.NIC), text("hw.type", "network"), text("nicwarden.driver", e.Driver))
	}
	return attrs
}

// A namer derives IDs from the history, so that logs and spans agree on them,
// whichever process sends each, and however often.
type namer string

func newNamer(res *resource.Resource) namer {
	host, _ := res.Set().Value("host.name")
	return namer(host.AsString())
}

func (n namer) hash(e ereports.Ereport, part string) []byte {
	sum := sha256.Sum256(fmt.Appendln(nil, n, e.ENA, part))
	return sum[:]
}

// span names a part of e's incident on e's NIC. The empty part is the whole of it.
func (n namer) span(e ereports.Ereport, part string) trace.SpanContext {
	return trace.NewSpanContext(trace.SpanContextConfig{TraceFlags: trace.FlagsSampled,
		TraceID: trace.TraceID(n.hash(e, "")), SpanID: trace.SpanID(n.hash(e, hardwareID(e.Address, e.MAC)+" "+part))})
}
