package telemetry

import (
	"encoding/binary"
	"math"
)

const protobufType, protobufMessage = "application/vnd.google.protobuf", "io.prometheus.client.MetricFamily"

// Field numbers, from Prometheus's metrics.proto.
const (
	familyName, familyHelp, familyType, familyMetric         = 1, 2, 3, 4
	metricLabel, metricGauge, metricCounter, metricHistogram = 1, 2, 3, 7
	labelName, labelValue                                    = 1, 2
	sampleValue                                              = 1
	histogramCount, histogramSum, histogramBucket            = 1, 2, 3
	bucketCount, bucketBound                                 = 1, 2
)

var metricTypes = map[string]uint64{"counter": 0, "gauge": 1, "histogram": 4}

// protobuf is a MetricFamily message for each family, after its length. It does
// without the protobuf library, which only a daemon that exports OTLP keeps in memory.
type protobuf struct{}

func (protobuf) contentType() string {
	return protobufType + "; proto=" + protobufMessage + "; encoding=delimited; escaping=underscores"
}

func (protobuf) heading(dst []byte, f *family, size int) []byte {
	head := message{}.bytes(familyName, []byte(f.name)).bytes(familyHelp, []byte(f.help)).varint(familyType, metricTypes[f.kind])
	return append(binary.AppendUvarint(dst, uint64(len(head)+size)), head...)
}

func (protobuf) sample(dst []byte, f *family, value float64, labels []label) []byte {
	field := uint64(metricGauge)
	if f.kind == "counter" {
		field = metricCounter
	}
	return message(dst).bytes(familyMetric, labelled(labels...).bytes(field, message{}.double(sampleValue, value)))
}

func (protobuf) histogram(dst []byte, _ *family, bounds []float64, b buckets, of label) []byte {
	h := message{}.varint(histogramCount, uint64(b.upTo[len(bounds)])).double(histogramSum, b.sum.Seconds())
	for i, bound := range bounds {
		h = h.bytes(histogramBucket, message{}.varint(bucketCount, uint64(b.upTo[i])).double(bucketBound, bound))
	}
	return message(dst).bytes(familyMetric, labelled(of).bytes(metricHistogram, h))
}

// labelled starts a Metric.
func labelled(labels ...label) (m message) {
	for _, l := range labels {
		m = m.bytes(metricLabel, message{}.bytes(labelName, l.appendName(nil)).bytes(labelValue, []byte(l.validValue())))
	}
	return m
}

// A message is in protobuf's wire format. Each method appends a field, whose key ends in its wire type.
type message []byte

func (m message) varint(field, value uint64) message {
	return binary.AppendUvarint(binary.AppendUvarint(m, field<<3), value)
}

func (m message) double(field uint64, value float64) message {
	return binary.LittleEndian.AppendUint64(binary.AppendUvarint(m, field<<3|1), math.Float64bits(value))
}

func (m message) bytes(field uint64, value []byte) message {
	return append(binary.AppendUvarint(binary.AppendUvarint(m, field<<3|2), uint64(len(value))), value...)
}
