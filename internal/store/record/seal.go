package record

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// In a fleet's collection a record is the format, 1 if it is managed and else 0,
// the sealed record, and a CRC-32 of all that. The checksum tells a damaged value,
// which a node may replace, from one that it must leave for those who can read it.
const (
	sharedHeadSize = 2
	crcSize        = 4
)

func sealShared(sealer *store.Sealer, r *Record) []byte {
	value := []byte{r.format(), 0}
	if r.Managed() {
		value[1] = 1
	}
	value = append(value, sealer.Seal(recordPrefix+r.ID, r.encode())...)
	return binary.BigEndian.AppendUint32(value, crc32.ChecksumIEEE(value))
}

// A sharedCopy is what a fleet's collection has under one license id.
type sharedCopy struct {
	value []byte
	// plain is the encoded record, or nil if there is none or it cannot be read.
	plain []byte
	// current is unset for a value under the previous secret.
	current bool
	// unreadable is why the value cannot be read, if a verdict may depend on it.
	unreadable error
	// foreign is set if the value is another secret's, or a newer release's.
	foreign bool
}

func openShared(sealer *store.Sealer, id string, value []byte) sharedCopy {
	c := sharedCopy{value: value}
	if value == nil {
		return c
	}
	end := len(value) - crcSize
	if end < sharedHeadSize || crc32.ChecksumIEEE(value[:end]) != binary.BigEndian.Uint32(value[end:]) {
		c.unreadable = errDamaged
		return c
	}
	var err error
	if value[0] != format && value[0] != seatsFormat {
		err = formatError(value, seatsFormat)
	} else {
		c.plain, c.current, err = sealer.Open(recordPrefix+id, value[sharedHeadSize:end])
	}
	c.foreign = errors.Is(err, ErrNewer) || errors.Is(err, store.ErrOtherSecret)
	if value[1] != 0 || !errors.Is(err, store.ErrOtherSecret) {
		c.unreadable = err
	}
	return c
}

// needs reports whether r, which includes all of the copy that could be read, should replace it.
func (c *sharedCopy) needs(r *Record) bool {
	switch {
	case r == nil:
		return false
	case c.foreign: // nodes that share no secret would otherwise take turns for ever
		return c.unreadable == nil && r.Managed()
	}
	return !bytes.Equal(c.plain, r.encode())
}
