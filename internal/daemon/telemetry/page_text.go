package telemetry

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// plainText is the format that Prometheus asks for by default.
type plainText struct{}

func (plainText) contentType() string {
	return "text/plain; version=0.0.4; charset=utf-8; escaping=underscores"
}

func (plainText) heading(dst []byte, f *family, _ int) []byte {
	return fmt.Appendf(dst, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", f.name, f.help, f.kind)
}

func (plainText) sample(dst []byte, f *family, value float64, labels []label) []byte {
	return appendLine(dst, f.name, value, labels...)
}

func (plainText) histogram(dst []byte, f *family, bounds []float64, b buckets, of label) []byte {
	for i, bound := range append(slices.Clip(bounds), math.Inf(1)) {
		dst = appendLine(dst, f.name+"_bucket", float64(b.upTo[i]), of, label{"le", strconv.FormatFloat(bound, 'g', -1, 64)})
	}
	dst = appendLine(dst, f.name+"_sum", b.sum.Seconds(), of)
	return appendLine(dst, f.name+"_count", float64(b.upTo[len(bounds)]), of)
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func appendLine(dst []byte, name string, value float64, labels ...label) []byte {
	dst = append(dst, name...)
	before := byte('{')
	for _, l := range labels {
		dst = append(l.appendName(append(dst, before)), `="`...)
		dst, before = append(append(dst, labelEscapes.Replace(l.validValue())...), '"'), ','
	}
	if len(labels) > 0 {
		dst = append(dst, '}')
	}
	return append(strconv.AppendFloat(append(dst, ' '), value, 'g', -1, 64), '\n')
}
