package revocation

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"testing"
	"time"
)

// A countingStore notes the size of each write, and fails the first few.
type countingStore struct {
	failures int
	writes   []int
}

var errDiskFull = errors.New("the disk is full")

func (*countingStore) DeleteRevocations(context.Context, []Entry) error { return nil }

func (*countingStore) Revocations(context.Context, func(Entry)) error { return nil }

func (c *countingStore) PutRevocations(_ context.Context, entries []Entry) error {
	c.writes = append(c.writes, len(entries))
	if len(c.writes) <= c.failures {
		return errDiskFull
	}
	return nil
}

func TestALongListIsStoredInBatches(t *testing.T) {
	entries := make([]Entry, batchSize+1)
	for i := range entries {
		entries[i] = Entry{ID: strconv.Itoa(i), Revoked: true, At: time.Unix(1e9, 0)}
	}
	for _, c := range []struct {
		failures int
		writes   []int
		err      error
	}{
		{0, []int{batchSize, 1}, nil},
		{1, []int{batchSize, batchSize + 1}, nil},
		{2, []int{batchSize, batchSize + 1}, errDiskFull},
	} {
		store := &countingStore{failures: c.failures}
		s, err := Load(store)
		if err != nil {
			t.Fatal(err)
		}
		news, err := s.Merge(entries...)
		if !errors.Is(err, c.err) || !slices.Equal(store.writes, c.writes) {
			t.Errorf("%d failures: got %v and the writes %v, want %v and %v", c.failures, err, store.writes, c.err, c.writes)
		}
		if len(news) != len(entries) || s.Len() != len(entries) {
			t.Errorf("%d failures: %d entries were news and %d hold, want %d", c.failures, len(news), s.Len(), len(entries))
		}
	}
}
