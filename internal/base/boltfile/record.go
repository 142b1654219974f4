package boltfile

import (
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, body []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, body)
}

// Seal encodes a record as a checksum followed by JSON. bbolt itself would not
// notice a flipped byte.
func Seal[T any](key []byte, record T) ([]byte, error) {
	body, err := json.Marshal(record)
	return append(binary.BigEndian.AppendUint32(nil, checksum(key, body)), body...), err
}

// Unseal is the inverse of Seal. It returns ErrDamaged for anything else.
func Unseal[T any](key, value []byte) (T, error) {
	var record T
	if len(value) < 4 || binary.BigEndian.Uint32(value) != checksum(key, value[4:]) || json.Unmarshal(value[4:], &record) != nil {
		return record, ErrDamaged
	}
	return record, nil
}
