package ereports

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/nicname"
)

// A Query picks ereports. They must pass every field that is set, and one item
// of each list. The zero value picks all.
type Query struct {
	// NICs are interface names, bus addresses or permanent MACs.
	NICs []string `json:"nics,omitempty"`
	// Classes are globs. Leading and trailing parts of a class may be left
	// out, so "stall", "device" and "*.dl.*" all work.
	Classes []string  `json:"classes,omitempty"`
	ENAs    []ENA     `json:"enas,omitempty"`
	Since   time.Time `json:"since,omitzero"` // inclusive
	Until   time.Time `json:"until,omitzero"` // exclusive
	// After leaves out the ereports up to this Seq.
	After uint64 `json:"after,omitempty"`
	// Newest keeps only that many, from the end.
	Newest int `json:"newest,omitempty"`
}

// maxGlob bounds a class glob, in bytes.
const maxGlob = 256

// Check says what is wrong with a query, if anything is.
func (q Query) Check() error {
	for _, glob := range q.Classes {
		if _, err := path.Match(glob, ""); err != nil || glob == "" || len(glob) > maxGlob {
			return fmt.Errorf("%.40q is not a class glob; use a class or part of one, with *, ? and [a-z], such as stall, 'service.*' or 'ereport.io.pciex.*'", glob)
		}
	}
	if q.Newest < 0 {
		return fmt.Errorf("%d is not a number of ereports; use one from 1 up", q.Newest)
	}
	if !q.Until.IsZero() && !q.Since.Before(q.Until) {
		const layout = "2006-01-02 15:04:05"
		return fmt.Errorf("the period ends (%s) before it begins (%s)", q.Until.Format(layout), q.Since.Format(layout))
	}
	return nil
}

func (q Query) picks(e Ereport) bool {
	return e.Seq > q.After && q.picksNIC(e) && q.picksClass(e.Class) &&
		(len(q.ENAs) == 0 || slices.Contains(q.ENAs, e.ENA)) &&
		(q.Since.IsZero() || !e.Time.Before(q.Since)) && (q.Until.IsZero() || e.Time.Before(q.Until))
}

func (q Query) picksNIC(e Ereport) bool {
	return len(q.NICs) == 0 || slices.ContainsFunc(q.NICs, func(typed string) bool { return nicname.Matches(typed, e.NIC, e.Address, e.MAC) })
}

func (q Query) picksClass(c Class) bool {
	return len(q.Classes) == 0 || slices.ContainsFunc(q.Classes, c.matches)
}

func (c Class) matches(glob string) bool {
	glob = strings.ToLower(glob)
	for tail, more := string(c), true; more; _, tail, more = strings.Cut(tail, ".") {
		whole, _ := path.Match(glob, tail) // Check has seen to errors.
		if start, _ := path.Match(glob+".*", tail); whole || start {
			return true
		}
	}
	return false
}
