package record

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// Collection is the name of the records' collection, in the embedded store and in a fleet's.
const Collection = "licenses"

const (
	// format is the first byte of a value.
	format = 1
	// seatsFormat takes its place in a record whose seats have ever been set, since an
	// earlier release would drop those.
	seatsFormat = 2
)

// The prefixes of the collection's keys. A fleet's has only the first two.
const (
	recordPrefix  = "id/"   // then a license id
	keyPrefix     = "key/"  // then a key id; the value is license ids, with spaces between
	summaryPrefix = "list/" // then a cursor
)

// The marks of this node's own collection, which are there or not.
const (
	copyingKey  = "copying"  // a new node has yet to read its fleet's records
	managedKey  = "managed"  // the vendor has made or changed some record
	unerasedKey = "unerased" // forgotten data may be left in free pages
)

// hasMark leaves it to other calls to report a store that cannot be read.
func (s *Store) hasMark(key string) bool {
	mark, _ := s.config.Local.Get(context.Background(), key)
	return mark != nil
}

func (s *Store) setMark(key string, set bool) error {
	return store.Update(context.Background(), s.config.Local, func(values [][]byte) error {
		values[0] = nil
		if set {
			values[0] = []byte{format}
		}
		return nil
	}, key)
}

// AnyManaged reports whether some verdict depends on a record.
func (s *Store) AnyManaged() bool { return s.hasMark(managedKey) }

// Local is a collection in this node's embedded store.
type Local interface {
	store.Collection
	// Scan visits in order the items that have prefix and follow after, until visit
	// returns false. visit gets each key less the prefix. It must not use the store, or keep what it is given.
	Scan(prefix, after string, visit func(key, value []byte) bool) error
	// EraseDeleted overwrites what is left on the disk of replaced values.
	EraseDeleted() error
}

var (
	errDamaged = errors.New("a license's record is damaged")
	errNotYet  = errors.New("the license's record has not reached this node yet")
	// ErrNewer is matched when a later release has written a record.
	ErrNewer = errors.New("a license's record was written by a newer release")
)

// formatError is for a value that cannot be read, of a kind whose latest format is newest.
func formatError(value []byte, newest byte) error {
	if len(value) > 0 && value[0] > newest {
		return fmt.Errorf("%w (format %d; this one reads %d); upgrade Tollgate", ErrNewer, value[0], newest)
	}
	return errDamaged
}

// encode returns nil for no record.
func (r *Record) encode() []byte {
	if r == nil {
		return nil
	}
	value := encodeJSON(r)
	value[0] = r.format()
	return value
}

func encodeJSON[T Record | Activity](v *T) []byte {
	text, _ := json.Marshal(v) // only a time can fail, and all are bounded
	return append([]byte{format}, text...)
}

// decodeJSON returns nil for no value.
func decodeJSON[T Record | Activity](value []byte) (*T, error) {
	if value == nil {
		return nil, nil
	}
	v, newest := new(T), byte(format)
	if _, isRecord := any(v).(*Record); isRecord {
		newest = seatsFormat
	}
	if value[0] < format || value[0] > newest || json.Unmarshal(value[1:], v) != nil {
		return nil, formatError(value, newest)
	}
	return v, nil
}

func prefixed(prefix string, ids []string) []string {
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = prefix + id
	}
	return keys
}

// readLocal returns this node's copies, with nil for each that it lacks.
func (s *Store) readLocal(ctx context.Context, ids ...string) ([]*Record, error) {
	values, err := s.config.Local.GetAll(ctx, prefixed(recordPrefix, ids))
	if err != nil {
		return nil, err
	}
	records := make([]*Record, len(ids))
	for i, value := range values {
		if records[i], err = decodeJSON[Record](value); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// saveLocal stores changes, whose ids differ, and puts them into effect. It needs the lock writing.
func (s *Store) saveLocal(ctx context.Context, changes []Change) error {
	if len(changes) == 0 {
		return nil
	}
	items, holders := localItems(changes)
	keys := slices.AppendSeq(slices.Collect(maps.Keys(items)), maps.Keys(holders))
	slices.Sort(keys)
	err := store.Update(ctx, s.config.Local, func(values [][]byte) error {
		for i, key := range keys {
			for _, id := range holders[key] {
				values[i] = withHolder(values[i], id)
				items[key] = values[i]
			}
			values[i] = items[key]
		}
		return nil
	}, keys...)
	if err != nil {
		return err
	}
	for _, c := range changes {
		if c.After.Managed() {
			s.generations.advance(c.After.ID)
		}
	}
	for key := range holders {
		s.onHolders(strings.TrimPrefix(key, keyPrefix), holderIDs(items[key]))
	}
	if items[unerasedKey] != nil {
		s.unerased.Store(true)
	}
	return nil
}

// localItems returns the values that changes set, and the license ids to add to the index of keys.
func localItems(changes []Change) (items map[string][]byte, holders map[string][]string) {
	items, holders = map[string][]byte{}, map[string][]string{}
	for _, c := range changes {
		isNew := c.Before.Created.IsZero()
		if !isNew {
			items[summaryPrefix+c.Before.cursor()] = nil
		}
		summary := c.After.Summary()
		items[summaryPrefix+summary.Cursor] = summary.encode()
		items[recordPrefix+c.After.ID] = c.After.encode()
		if c.After.Managed() {
			items[managedKey] = []byte{format}
		}
		if !isNew && !c.After.Forgotten.Equal(c.Before.Forgotten) {
			items[unerasedKey] = []byte{format}
		}
		for _, k := range c.After.Keys {
			if before := c.Before.Key(k.ID); before == nil || *before != k {
				holders[keyPrefix+k.ID] = append(holders[keyPrefix+k.ID], c.After.ID)
			}
		}
	}
	return items, holders
}

// onHolders is called when a key has changed in one of the licenses that have it.
func (s *Store) onHolders(keyID string, ids []string) {
	if len(ids) < 2 {
		return
	}
	for _, id := range ids {
		s.generations.advance(id)
	}
	s.config.Log().Warn("several licenses have the same key, which was imported on gateways that did not know of each other; it counts for the license that had it first",
		zap.String("key_id", keyID), zap.Strings("license_ids", ids))
}

// EraseForgotten overwrites what is left on the disk of forgotten data, if there is any.
func (s *Store) EraseForgotten() error {
	s.erasing.Lock()
	defer s.erasing.Unlock()
	if !s.unerased.Swap(false) {
		return nil
	}
	if err := s.config.Local.EraseDeleted(); err != nil {
		s.unerased.Store(true)
		return err
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	_ = s.setMark(unerasedKey, s.unerased.Load()) // one that is left costs the next start a pass
	return nil
}

// Summaries visits the summaries that follow cursor, newest first, until visit
// returns false. It must be quick, and must not use the store.
func (s *Store) Summaries(cursor string, visit func(*Summary) bool) error {
	var summary Summary
	var unreadable error
	err := s.config.Local.Scan(summaryPrefix, cursor, func(key, value []byte) bool {
		unreadable = summary.decode(key, value)
		return unreadable == nil && visit(&summary)
	})
	return errors.Join(err, unreadable)
}

// idsAfter returns the next batch of license ids, in order.
func (s *Store) idsAfter(after string) (ids []string, err error) {
	err = s.config.Local.Scan(recordPrefix, after, func(key, _ []byte) bool {
		ids = append(ids, string(key))
		return len(ids) < batchSize
	})
	return ids, err
}

// EachID visits the id of every record. visit must not use the store.
func (s *Store) EachID(visit func(id string)) error {
	return s.Summaries("", func(summary *Summary) bool {
		visit(strings.Clone(summary.ID))
		return true
	})
}

// batchSize is the most records in one call to a store.
const batchSize = 500

// Batches visits this node's copies of all records, in the order of their ids.
func (s *Store) Batches(ctx context.Context, visit func([]*Record) error) error {
	for after := ""; ctx.Err() == nil; {
		ids, err := s.idsAfter(after)
		if err != nil || len(ids) == 0 {
			return err
		}
		records, err := s.readLocal(ctx, ids...)
		if err == nil {
			err = visit(records)
		}
		if err != nil {
			return err
		}
		after = ids[len(ids)-1]
	}
	return ctx.Err()
}
