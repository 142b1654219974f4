package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/nicwarden/nicwarden/nic"
)

const timeLayout = "2006-01-02 15:04:05.000"

// printable spells out whatever a terminal would act on.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}

// printJSON also escapes what JSON allows in text but a terminal would act on.
func printJSON[T any](w io.Writer, item T) error {
	line, err := json.Marshal(item)
	if err != nil {
		return err
	}
	risky := func(r rune) bool { return r >= 0x7f && r <= 0xffff && !unicode.IsPrint(r) }
	for at := bytes.IndexFunc(line, risky); at >= 0; at = bytes.IndexFunc(line, risky) {
		r, size := utf8.DecodeRune(line[at:])
		line = slices.Replace(line, at, at+size, fmt.Appendf(nil, `\u%04x`, r)...)
	}
	_, err = w.Write(append(line, '\n'))
	return err
}

// show prints items as JSON, or else hands all of them to table.
func show[T any](a *app, items iter.Seq2[T, error], table func(row func(...string), all []T)) error {
	var all []T
	var err error
	for item, itemErr := range items {
		if err = itemErr; err == nil && a.json {
			err = printJSON(a.stdout, item)
		}
		if err != nil {
			break
		}
		all = append(all, item)
	}
	if a.json || err != nil && all == nil {
		return err
	}
	w := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	table(func(cells ...string) {
		for i, cell := range cells {
			cells[i] = printable(cmp.Or(cell, "-"))
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}, all)
	return cmp.Or(w.Flush(), err)
}

func rungNames(rungs []nic.Rung) (names []string) {
	for _, r := range rungs {
		names = append(names, string(r))
	}
	return names
}
