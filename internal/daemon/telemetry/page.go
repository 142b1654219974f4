package telemetry

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/munnerz/goautoneg"
)

// A format is one of Prometheus's exposition formats. Its methods append to dst.
type format interface {
	contentType() string
	sample(dst []byte, f *family, value float64, labels []label) []byte
	histogram(dst []byte, f *family, bounds []float64, b buckets, of label) []byte
	// heading goes before a family's series, which take size bytes.
	heading(dst []byte, f *family, size int) []byte
}

// negotiate takes an Accept header.
func negotiate(accept string) format {
	for _, a := range goautoneg.ParseAccept(accept) {
		switch mediaType := a.Type + "/" + a.SubType; {
		case mediaType == "text/plain":
			return plainText{}
		case mediaType == protobufType && a.Params["proto"] == protobufMessage && a.Params["encoding"] == "delimited":
			return protobuf{}
		}
	}
	return plainText{}
}

// A page gathers series in any order.
type page struct {
	format       format
	series, body []byte
	entries      []entry
}

// An entry places one series among the page's.
type entry struct {
	*family
	from, to int
}

func (p *page) start(f format) { p.format, p.series, p.entries = f, p.series[:0], p.entries[:0] }

func (p *page) add(f *family, value float64, labels ...label) {
	p.enter(f, p.format.sample(p.series, f, value, labels))
}

func (p *page) addHistogram(f *family, bounds []float64, b buckets, of label) {
	p.enter(f, p.format.histogram(p.series, f, bounds, b, of))
}

func (p *page) enter(f *family, grown []byte) {
	p.entries, p.series = append(p.entries, entry{f, len(p.series), len(grown)}), grown
}

// assemble puts the families in order, each under its heading. With names given, it leaves out the others.
func (p *page) assemble(names []string) []byte {
	slices.SortFunc(p.entries, func(a, b entry) int {
		if a.family != b.family {
			return cmp.Compare(a.name, b.name)
		}
		return bytes.Compare(p.series[a.from:a.to], p.series[b.from:b.to])
	})
	p.body = p.body[:0]
	for rest := p.entries; len(rest) > 0; {
		f, count, size := rest[0].family, 0, 0
		for ; count < len(rest) && rest[count].family == f; count++ {
			size += rest[count].to - rest[count].from
		}
		if len(names) == 0 || slices.Contains(names, f.name) {
			p.body = p.format.heading(p.body, f, size)
			for _, e := range rest[:count] {
				p.body = append(p.body, p.series[e.from:e.to]...)
			}
		}
		rest = rest[count:]
	}
	return p.body
}

// appendName appends a label's key as Prometheus has it.
func (l label) appendName(dst []byte) []byte {
	for _, c := range []byte(l.key) {
		if c == '.' {
			c = '_'
		}
		dst = append(dst, c)
	}
	return dst
}

func (l label) validValue() string { return strings.ToValidUTF8(l.value, "\uFFFD") }
