package bolt

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Format 1 has no checksums of its own, and keeps the settings in the bucket
// "meta". Its other buckets are today's tables.
var format1Tables = []tableName{cacheTable, rowsTable, pastTable, journalTable, revocationsTable}

// checkFormat1 looks for what no release has written, since the upgrade would
// give it a good checksum. A row has its own, so only its key counts here.
func checkFormat1(tx *bbolt.Tx) error {
	if tx.Bucket([]byte(settingsTable)) != nil {
		return errors.New("its format version cannot be read")
	}
	err := tx.Bucket(metaBucket).ForEach(func(name, value []byte) error {
		if !isText(name) || string(name) != idSetting && bytes.IndexByte(value, 0) >= 0 {
			return errors.New("one of its settings cannot be read")
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, name := range format1Tables {
		bucket := tx.Bucket([]byte(name))
		if bucket == nil {
			return fmt.Errorf("its %s are missing", name)
		}
		err := bucket.ForEach(func(key, value []byte) error {
			if !plausibleInFormat1(name, key, value) {
				return fmt.Errorf("an entry of its %s cannot be read", name)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func isText(b []byte) bool { return len(b) > 0 && bytes.IndexByte(b, 0) < 0 }

func isRowKey(key []byte) bool { return isText(key) && bytes.IndexByte(key, ' ') > 0 }

func plausibleInFormat1(name tableName, key, value []byte) bool {
	switch name {
	case rowsTable:
		return isRowKey(key)
	case pastTable:
		return len(key) > pastSuffixSize && isRowKey(key[:len(key)-pastSuffixSize])
	case journalTable:
		return ledger.Page(value).Check() == nil
	case revocationsTable:
		entry, ok := readRevocation(key, value)
		return ok && isText(key) && (entry.Revoked || entry.At.UnixMicro() != 0) && !strings.Contains(entry.Origin, "\x00")
	default:
		return len(key) == len(cache.Digest{})
	}
}

// copyFormat1 fills the new store db from a store of format 1.
func copyFormat1(db *DB, old *bbolt.Tx) error {
	for _, name := range format1Tables {
		if err := copyBucket(db, name, old.Bucket([]byte(name))); err != nil {
			return err
		}
	}
	var markers []quotaMarker
	err := db.update(settingsTable, func(settings *table) error {
		return old.Bucket(metaBucket).ForEach(func(name, value []byte) error {
			if marker, ok := readQuotaMarker(string(name), string(value)); ok {
				markers = append(markers, marker)
				return nil
			}
			if bytes.Equal(name, versionKey) {
				return nil
			}
			return settings.insert(name, value)
		})
	})
	if err != nil {
		return err
	}
	// bbolt takes many keys in one transaction quickly only if they are in order.
	slices.SortFunc(markers, func(a, b quotaMarker) int { return bytes.Compare(a.name[:], b.name[:]) })
	return db.update(cacheTable, func(locks *table) error {
		for _, m := range markers {
			if err := putLock(locks, m.name, m.keepUntil); err != nil {
				return err
			}
		}
		return nil
	})
}

// copyBucket copies in batches, which bounds the memory that it takes.
func copyBucket(db *DB, name tableName, from *bbolt.Bucket) error {
	const batchBytes = 8 << 20
	c := from.Cursor()
	for key, value := c.First(); key != nil; {
		err := db.update(name, func(t *table) error {
			t.bucket.FillPercent = 0.9 // the keys come in order
			for size := 0; key != nil && size < batchBytes; key, value = c.Next() {
				size += len(key) + len(value)
				if err := t.insert(key, value); err != nil {
					return err
				}
			}
			return t.bucket.SetSequence(from.Sequence())
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// A quotaMarker says that a quota's event has been sent for one period. Format 1
// keeps it as a setting, which never ends. It becomes the lock that marks the event today.
type quotaMarker struct {
	name      cache.Digest
	keepUntil int64
}

func readQuotaMarker(name, value string) (quotaMarker, bool) {
	reset, ok := strings.CutPrefix(value, "until ")
	if !ok || !strings.HasPrefix(name, "told1 ") {
		return quotaMarker{}, false
	}
	marker := quotaMarker{name: cache.Sum(name + value), keepUntil: forever}
	if at, err := time.Parse(time.RFC3339, reset); err == nil {
		marker.keepUntil = at.Add(time.Hour).Unix()
	}
	return marker, true
}
