// Package store defines [Backend], the one interface for all that a gateway
// stores. One conformance suite, in this package, holds every backend to it.
//
// A new kind of stored data needs no change to a backend: give it a [Collection],
// or an [Outbox] or a [Set], which are built on one.
//
// Below it:
//
//   - bolt is the embedded backend: one file, held by one process.
//   - redis is the backend that a fleet shares, and a node's membership of that fleet.
//   - migrate copies an embedded store into Redis.
//   - installation is the remembered time and the signed reports of a customer's site.
//   - audit is the hash-chained audit log, a file of its own.
package store

import (
	"context"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// A Backend is safe for concurrent use. Code that needs only one of its parts
// should ask for that part.
type Backend interface {
	ledger.Store     // usage rows
	cache.Store      // sealed cache entries
	revocation.Store // revocations, suspensions and notices
	Locks
	// Collection returns the collection of that name, which is a constant of letters
	// and hyphens. It takes no space until it is written to.
	Collection(name string) Collection
}

// Locks are names that one caller in the whole fleet can take. They have no
// owner, so they also serve to mark something as done or used.
type Locks interface {
	// TryLock takes name for ttl, or for ever if ttl is 0, and reports whether it was free.
	TryLock(ctx context.Context, name cache.Digest, ttl time.Duration) (won bool, err error)
	// Locked reports which of names are taken.
	Locked(ctx context.Context, names []cache.Digest) ([]bool, error)
	// Unlock frees name, whoever took it.
	Unlock(ctx context.Context, name cache.Digest) error
}
