package bolt

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"

	"go.etcd.io/bbolt"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A Collection implements [store.Collection]. All share one table. An item's key there is prefix, which is the
// collection's name and a space, and then its own key.
type Collection struct {
	db     *DB
	prefix string
}

// Collection implements [store.Backend].
func (db *DB) Collection(name string) store.Collection { return db.Local(name) }

// Local is [DB.Collection] with what only the embedded store can do.
func (db *DB) Local(name string) Collection { return Collection{db, name + " "} }

// hasCollections is false until the first write to one. It takes the bucket or
// its sums for proof, so that the loss of either is reported as damage.
func hasCollections(tx *bbolt.Tx) bool {
	meta := tx.Bucket(metaBucket)
	return meta == nil || meta.Get(collectionsTable.sumsKey()) != nil || tx.Bucket([]byte(collectionsTable)) != nil
}

func (c Collection) view(fn func(*table) error) error {
	return c.db.viewTx(func(tx *bbolt.Tx) error {
		if !hasCollections(tx) {
			return nil
		}
		return c.db.with(tx, collectionsTable, fn)
	})
}

// Get implements [store.Collection].
func (c Collection) Get(_ context.Context, key string) (value []byte, err error) {
	err = c.view(func(t *table) error {
		value, err = t.get([]byte(c.prefix + key))
		value = bytes.Clone(value)
		return err
	})
	return value, err
}

// GetAll implements [store.Collection].
func (c Collection) GetAll(_ context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	return values, c.view(func(t *table) error {
		for i, key := range keys {
			value, err := t.get([]byte(c.prefix + key))
			if err != nil {
				return err
			}
			values[i] = bytes.Clone(value)
		}
		return nil
	})
}

// List implements [store.Collection].
func (c Collection) List(_ context.Context, after string, limit int) (items []store.Item, err error) {
	err = c.Scan("", after, func(key, value []byte) bool {
		if len(items) >= limit {
			return false
		}
		items = append(items, store.Item{Key: string(key), Value: bytes.Clone(value)})
		return true
	})
	return items, err
}

// Scan visits in order the items whose keys are prefix and then a text, which visit
// is given, until visit returns false. It starts behind the text after, unless that is "".
// visit must not use the store, or keep what it is given.
func (c Collection) Scan(prefix, after string, visit func(key, value []byte) bool) error {
	prefix = c.prefix + prefix
	if after != "" {
		after += "\x00"
	}
	return c.view(func(t *table) error {
		return t.each([]byte(prefix+after), []byte(prefix), func(key, value []byte) error {
			if !visit(key[len(prefix):], value) {
				return errStop
			}
			return nil
		})
	})
}

// CompareAndSwap implements [store.Collection].
func (c Collection) CompareAndSwap(_ context.Context, swaps ...store.Swap) (bool, error) {
	// bbolt takes many keys in one transaction quickly only if they are in order.
	swaps = slices.SortedFunc(slices.Values(swaps), func(a, b store.Swap) int { return strings.Compare(a.Key, b.Key) })
	err := c.db.updateTx(func(tx *bbolt.Tx) error {
		if !hasCollections(tx) {
			if err := createTable(tx, collectionsTable); err != nil {
				return err
			}
		}
		return c.db.with(tx, collectionsTable, func(t *table) error { return c.swap(t, swaps) })
	})
	if errors.Is(err, errRollback) {
		return false, nil
	}
	if err == nil {
		c.notify(swaps)
	}
	return err == nil, err
}

func (c Collection) swap(t *table, swaps []store.Swap) error {
	for _, s := range swaps {
		key := []byte(c.prefix + s.Key)
		old, err := t.get(key)
		switch {
		case err != nil:
		case !bytes.Equal(old, s.Old):
			err = errRollback
		case len(s.New) == 0:
			err = t.delete(key)
		default:
			err = t.put(key, s.New)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// A watcher never blocks a writer: when keys is full, it is sent overflow instead.
type watcher struct{ keys, overflow chan string }

func (c Collection) notify(swaps []store.Swap) {
	for key, prefix := range c.db.watchers.Range {
		w := key.(watcher)
		for i := 0; prefix == c.prefix && i < len(swaps); i++ {
			if !trySend(w.keys, swaps[i].Key) {
				trySend(w.overflow, store.AnyKey)
			}
		}
	}
}

func trySend(to chan string, key string) bool {
	select {
	case to <- key:
		return true
	default:
		return false
	}
}

// Watch implements [store.Collection].
func (c Collection) Watch(ctx context.Context, changed func(string) error) error {
	w := watcher{keys: make(chan string, 1000), overflow: make(chan string, 1)}
	c.db.watchers.Store(w, c.prefix)
	defer c.db.watchers.Delete(w)
	for key := store.AnyKey; ; {
		if err := changed(key); err != nil {
			return err
		}
		select {
		case key = <-w.keys:
		case key = <-w.overflow:
		case <-c.db.closed:
			return store.ErrClosed
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
