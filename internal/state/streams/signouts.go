package streams

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// The collection has one value: signOutFormat, then for each sign-out a sessionHash and
// the Unix seconds at which it is forgotten (8 bytes, big-endian), the latest first.
const (
	// SignOutCollection is where the nodes of a fleet tell each other of sign-outs.
	SignOutCollection = "sign-outs"
	signOutKey        = "recent"
	signOutFormat     = 1
	signOutSize       = len(sessionHash{}) + 8

	// SyncEvery is how often [SignOuts.Sync] is to be called.
	SyncEvery = 500 * time.Millisecond
	// signOutLife outlasts a short outage of the store, and nodes' clocks that differ.
	signOutLife = 10 * time.Minute
	// maxSignOuts is how many are kept. The oldest makes room.
	maxSignOuts = 1024
)

type sessionHash [16]byte

func hashSession(id string) sessionHash {
	sum := sha256.Sum256([]byte(id))
	return sessionHash(sum[:])
}

// SignOuts are the browser sessions that have ended lately, on any node. It is safe
// for concurrent use, and the zero value is empty.
type SignOuts struct {
	mu    sync.Mutex
	until map[sessionHash]int64
	// unsent is set by a sign-out on this node, and asked by a stream that may have been signed out.
	unsent, asked atomic.Bool
}

// Add ends a session: here at once, and on other nodes after a [SignOuts.Sync] on each.
func (s *SignOuts) Add(id string, now time.Time) {
	s.merge(map[sessionHash]int64{hashSession(id): now.Add(signOutLife).Unix()}, now)
	s.unsent.Store(true)
}

// Has reports whether the session has ended. It waits for no store.
func (s *SignOuts) Has(id string, now time.Time) bool {
	s.asked.Store(true)
	hash := hashSession(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.until[hash] > now.Unix()
}

// Sync exchanges sign-outs with the other nodes. It leaves c alone on a node that
// has nothing to tell and no browser's stream.
func (s *SignOuts) Sync(ctx context.Context, c store.Collection, now time.Time) error {
	asked, unsent := s.asked.Swap(false), s.unsent.Swap(false)
	if !asked && !unsent {
		return nil
	}
	err := store.Update(ctx, c, func(values [][]byte) error {
		stored, err := decodeSignOuts(values[0])
		if err != nil {
			return err
		}
		if merged := s.merge(stored, now); unsent {
			values[0] = merged
		}
		return nil
	}, signOutKey)
	if err != nil && unsent {
		s.unsent.Store(true)
	}
	return err
}

// merge takes in more sign-outs, and returns the stored form of all that are kept.
func (s *SignOuts) merge(more map[sessionHash]int64, now time.Time) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	for hash, until := range s.until {
		more[hash] = max(more[hash], until)
	}
	s.until = more
	latest := slices.SortedFunc(maps.Keys(more), func(a, b sessionHash) int {
		return cmp.Or(cmp.Compare(more[b], more[a]), bytes.Compare(a[:], b[:]))
	})
	value := []byte{signOutFormat}
	for i, hash := range latest {
		if i >= maxSignOuts || more[hash] <= now.Unix() {
			delete(more, hash)
			continue
		}
		value = binary.BigEndian.AppendUint64(append(value, hash[:]...), uint64(max(more[hash], 0)))
	}
	return value
}

// decodeSignOuts takes a damaged value for an empty one, so that the next sign-out mends it.
func decodeSignOuts(value []byte) (map[sessionHash]int64, error) {
	until := map[sessionHash]int64{}
	switch {
	case len(value) == 0:
	case value[0] > signOutFormat:
		return nil, errors.New("a newer release has written the list of sign-outs; upgrade this node")
	case value[0] == signOutFormat && (len(value)-1)%signOutSize == 0:
		for entry := range slices.Chunk(value[1:], signOutSize) {
			until[sessionHash(entry)] = int64(binary.BigEndian.Uint64(entry[len(sessionHash{}):]))
		}
	}
	return until, nil
}
