package ereports

import (
	"cmp"
	"maps"
	"slices"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
)

// Standing returns the ereports that tell of NICs which were still lost or
// degraded at q.Since, oldest first. A period need not hold any ereport of a
// loss that lasts through it. The classes in q do not matter.
func (l *Log) Standing(q Query) (standing []Ereport, err error) {
	if q.Since.IsZero() {
		return nil, nil
	}
	nics := map[string]bool{}
	note := func(e Ereport) {
		if (e.Class == ServiceLost || e.Class == ServiceDegraded) && q.picksNIC(e) {
			nics[cmp.Or(e.MAC, e.Address, e.NIC)] = true
		}
	}
	now := l.snapshot()
	for _, e := range now.pending {
		note(e)
	}
	if now.stored > 0 {
		err = l.view(func(tx *boltfile.Tx) error {
			if tx.Bucket(seriesBucket) == nil {
				return nil
			}
			return tx.Bucket(seriesBucket).ForEachBucket(func(name []byte) error {
				note(seriesSubject(name))
				return nil
			})
		})
	}
	last := map[uint64]Ereport{}
	for nic := range nics {
		for e, readErr := range l.Read(Query{NICs: []string{nic}, Until: q.Since, Newest: 1,
			Classes: []string{string(ServiceLost), string(ServiceDegraded), string(ServiceRestored)}}) {
			err = cmp.Or(err, readErr)
			if readErr == nil && e.Class != ServiceRestored && (len(q.ENAs) == 0 || slices.Contains(q.ENAs, e.ENA)) {
				last[e.Seq] = e
			}
		}
	}
	for _, seq := range slices.Sorted(maps.Keys(last)) {
		standing = append(standing, last[seq])
	}
	return standing, err
}
