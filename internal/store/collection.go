package store

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

// A Collection is a sorted map of durable values. Keys are not empty, and an
// empty value is the same as none.
type Collection interface {
	// Get returns the value under key, or nil.
	Get(ctx context.Context, key string) ([]byte, error)
	// GetAll is Get for each of keys, in one step. No request should wait for it.
	GetAll(ctx context.Context, keys []string) ([][]byte, error)
	// CompareAndSwap makes all of swaps, whose keys differ, or none if any key does
	// not hold its Old. After an error they may have been made.
	CompareAndSwap(ctx context.Context, swaps ...Swap) (swapped bool, err error)
	// List returns up to limit items whose keys follow after, in byte order.
	List(ctx context.Context, after string, limit int) ([]Item, error)
	// Watch calls changed with each key that any node writes, until ctx ends,
	// changed fails, the data is damaged, the account may not ([ErrNotAllowed]) or the
	// backend closes ([ErrClosed]), and returns why.
	// It outlasts an outage. The key is [AnyKey] in the first call,
	// and whenever changes may have been missed.
	Watch(ctx context.Context, changed func(key string) error) error
}

// ErrClosed ends a watch whose backend has been closed, as one is after a reload has replaced it.
var ErrClosed = errors.New("the store is closed")

// ErrNotAllowed is matched when the backend's account lacks a right that collections need.
var ErrNotAllowed = errors.New("its account lacks a command; add +xrevrange +zadd +zrem +zrangebylex to its ACL")

// AnyKey tells a watcher to list the collection again.
const AnyKey = ""

// An Item is one key of a collection, with its value.
type Item struct {
	Key   string
	Value []byte
}

// A Swap replaces Old by New under Key.
type Swap struct {
	Key      string
	Old, New []byte
}

// Update is an atomic read-modify-write of keys. change gets their values,
// and replaces elements of that slice; it must not write into a value.
// It runs again after a conflict. If it fails or replaces nothing, nothing is written.
func Update(ctx context.Context, c Collection, change func(values [][]byte) error, keys ...string) error {
	for ctx.Err() == nil {
		old, err := c.GetAll(ctx, keys)
		if err != nil {
			return err
		}
		values := slices.Clone(old)
		if err := change(values); err != nil || slices.EqualFunc(old, values, bytes.Equal) {
			return err
		}
		swaps := make([]Swap, len(keys))
		for i, key := range keys {
			swaps[i] = Swap{key, old[i], values[i]}
		}
		if swapped, err := c.CompareAndSwap(ctx, swaps...); swapped || err != nil {
			return err
		}
	}
	return ctx.Err()
}

// ErrFull is the error of a [Set] that is at its limit.
var ErrFull = errors.New("the limit is reached")

// valueFormat is the first byte of what an [Outbox] or a [Set] stores. JSON follows.
const valueFormat = 1

// A value is of a type whose encoding cannot fail.
type value interface {
	int | outboxHead | outboxProgress | Message | Mark | map[string]int64
}

func encode[V value](v V) []byte {
	text, _ := json.Marshal(v)
	return append([]byte{valueFormat}, text...)
}

// decode leaves v as it is if there is no value.
func decode[V value](stored []byte, v *V) error {
	if len(stored) > 0 && (stored[0] != valueFormat || json.Unmarshal(stored[1:], v) != nil) {
		return fmt.Errorf("a stored value is damaged, or a newer release wrote it (format %d; this one reads %d)", stored[0], valueFormat)
	}
	return nil
}
