package boltfile

import (
	"unsafe"

	berrors "go.etcd.io/bbolt/errors"
)

// withMeta lends the meta pages to a caller that has no transaction to keep the map in place.
func (p *pager) withMeta(read func([]byte) error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return berrors.ErrDatabaseNotOpen
	}
	return read(unsafe.Slice((*byte)(unsafe.Add(nil, p.base)), p.meta.to))
}
