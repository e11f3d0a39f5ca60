package bolt

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// An entry is kept under its id: 1 for revoked or 0 for restored, the Unix
// microseconds in 8 bytes, and the origin.
const revocationHeadSize = 9

func readRevocation(id, value []byte) (revocation.Entry, bool) {
	if len(value) < revocationHeadSize || value[0] > 1 {
		return revocation.Entry{}, false
	}
	at := time.UnixMicro(int64(binary.BigEndian.Uint64(value[1:]))).UTC()
	return revocation.Entry{ID: string(id), Revoked: value[0] == 1, At: at, Origin: string(value[revocationHeadSize:])}, true
}

// storedRevocation takes a damaged entry for absent, so that a write can repair it.
func storedRevocation(t *table, id string) (revocation.Entry, bool) {
	key := []byte(id)
	value, _ := t.get(key)
	return readRevocation(key, value)
}

// Revocations implements [revocation.Store].
func (db *DB) Revocations(_ context.Context, visit func(revocation.Entry)) error {
	return db.view(revocationsTable, func(t *table) error {
		return t.each(nil, nil, func(id, value []byte) error {
			entry, ok := readRevocation(id, value)
			if !ok {
				return t.errDamaged()
			}
			visit(entry)
			return nil
		})
	})
}

// PutRevocations implements [revocation.Store].
func (db *DB) PutRevocations(_ context.Context, entries []revocation.Entry) error {
	// bbolt takes many keys in one transaction quickly only if they are in order.
	entries = slices.SortedStableFunc(slices.Values(entries), func(a, b revocation.Entry) int { return strings.Compare(a.ID, b.ID) })
	return db.update(revocationsTable, func(t *table) error {
		for _, e := range entries {
			if old, ok := storedRevocation(t, e.ID); ok && !e.Supersedes(old) {
				continue
			}
			value := []byte{0}
			if e.Revoked {
				value[0] = 1
			}
			value = append(binary.BigEndian.AppendUint64(value, uint64(e.At.UnixMicro())), e.Origin...)
			if err := t.put([]byte(e.ID), value); err != nil {
				return err
			}
		}
		return nil
	})
}

// DeleteRevocations implements [revocation.Store].
func (db *DB) DeleteRevocations(_ context.Context, entries []revocation.Entry) error {
	return db.update(revocationsTable, func(t *table) error {
		for _, e := range entries {
			if old, ok := storedRevocation(t, e.ID); ok && old.At.After(e.At) {
				continue
			}
			if err := t.delete([]byte(e.ID)); err != nil {
				return err
			}
		}
		return nil
	})
}
