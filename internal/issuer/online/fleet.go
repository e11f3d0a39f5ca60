package online

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

// Shared is the records of a fleet, and the locks that keep its nodes from
// asking the issuer the same question. Each call must have a time limit of its own.
type Shared interface {
	Records
	SharedStore
	// Name returns the name of a key's record. It also names the key's lock,
	// since it hides the key.
	Name(scope, key string) (cache.Digest, error)
}

// A SharedStore is where a fleet keeps sealed records and locks. It need not
// be trusted.
type SharedStore interface {
	cache.Store
	// TryLock locks name for ttl, and reports whether it was free.
	TryLock(ctx context.Context, name cache.Digest, ttl time.Duration) (won bool, err error)
	Unlock(ctx context.Context, name cache.Digest) error
}

// NewShared returns the records in store that are sealed with secret.
func NewShared(store SharedStore, secret []byte) Shared {
	return struct {
		*cache.Records
		SharedStore
	}{cache.NewRecords(store, secret), store}
}

// A node that waits for another's answer looks for it at growing intervals.
const firstPoll, lastPoll = 10 * time.Millisecond, 100 * time.Millisecond

// A fleetLookup is a job's use of the fleet's store. It runs within the key's singleflight call.
type fleetLookup struct {
	*Source
	shared Shared
	who    subject
	job    *job

	// ours is this node's state, and theirs the fleet's. Either may be nil.
	ours, theirs *state
	lastRead     []byte
	failed       bool
	lock         cache.Digest
	lockedUntil  time.Time
}

// newFleetLookup returns nil if there is no fleet.
func (s *Source) newFleetLookup(who subject, st *state, j *job) *fleetLookup {
	shared := s.Shared()
	if shared == nil {
		return nil
	}
	x := &fleetLookup{Source: s, shared: shared, who: who, job: j, ours: st}
	// One request can need several look-ups, and waits for a hung store only once.
	failedAt := s.sharedFailed.Load()
	x.failed = failedAt != nil && failedAt.After(j.began)
	return x
}

// try makes a call to the store, unless an earlier one has failed. The store
// reports its own outages.
func (x *fleetLookup) try(call func(ctx context.Context, scope, key string) error) {
	if !x.failed && call(context.WithoutCancel(x.ctx), x.scope(x.who), x.who.key) != nil {
		x.failed = true
		x.sharedFailed.Store(new(time.Now()))
	}
}

// run adopts another node's answer, or else asks the issuer and shares the answer.
func (x *fleetLookup) run(ctx context.Context) (*state, error) {
	j := x.job
	if !j.refresh { // a refresh has compared already, and has its permit
		if x.adoptShared() {
			return x.ours, nil
		}
		// The cap comes before the lock, and so bounds the writes for made-up keys.
		var err error
		if j.first, err = x.acquire(ctx, x.who, j, false); err != nil {
			return nil, err
		}
	}
	defer j.cancelFirst()
	defer x.unlock()
	if x.lockOrWait(ctx) {
		return x.ours, nil
	}
	if j.refresh && x.theirs != nil && x.theirs.partial {
		j.want = x.theirs.probe.withHeld(j.want) // so that the answer serves every node
	}
	a, err := x.ask(ctx, x.who, x.ours, j)
	if errors.Is(err, ErrContradicted) {
		x.publishStored()
	}
	if err != nil {
		return nil, err
	}
	st := x.accept(x.who, x.ours, a, j.asked)
	switch {
	case st.stored || x.theirs != nil:
		x.publish(st, record{Format: recordFormat, Evidence: a.Record, Missing: st.probe.missing, Began: st.began.At}.encode())
	case x.failed: // the fleet may hold an approval from before the key was deleted
		x.Memory.Negative.Set(x.who.id, st, x.TTL+x.Grace)
	}
	return st, nil
}

// compareWithFleet begins a refresh, and needs no permit from the cap. It returns
// the state to renew, and whether another node has done so already.
func (s *Source) compareWithFleet(who subject, seen *state, j *job) (st *state, done bool) {
	x := s.newFleetLookup(who, seen, j)
	if x == nil {
		return seen, false
	}
	_, _, _ = s.flights.Do(string(who.id[:]), func() (any, error) {
		x.ours = cmp.Or(s.current(who), seen)
		done = x.ours.checked.After(seen.checked) || x.adoptShared()
		if !done && (x.theirs == nil || x.ours.laterThan(x.theirs)) {
			x.publishStored() // the issuer may not answer
		}
		return x.ours, nil
	})
	return x.ours, done
}

// lockOrWait locks the key, or waits a while for the node that has. It reports
// whether that node's answer completes the job.
func (x *fleetLookup) lockOrWait(ctx context.Context) bool {
	ttl, deadline := 2*x.Timeout, time.Now().Add(x.Timeout/2)
	for pause := firstPoll; ; pause = min(2*pause, lastPoll) {
		x.try(func(ctx context.Context, scope, key string) (err error) {
			if x.lock, err = x.shared.Name(scope, key); err != nil {
				return err
			}
			until := time.Now().Add(ttl)
			won, err := x.shared.TryLock(ctx, x.lock, ttl)
			if won {
				x.lockedUntil = until
			}
			return err
		})
		// The lock is also free when its holder has just stored an answer.
		if x.adoptShared() {
			return true
		}
		// In an outage, the holder is most likely waiting in vain.
		if !x.lockedUntil.IsZero() || x.failed || !time.Now().Before(deadline) || x.Health().Down {
			return false
		}
		select {
		case <-ctx.Done():
			return false
		case <-time.After(min(pause, time.Until(deadline))):
		}
	}
}

func (x *fleetLookup) unlock() {
	if time.Now().Before(x.lockedUntil) { // after that, the lock may be another node's
		x.try(func(ctx context.Context, _, _ string) error { return x.shared.Unlock(ctx, x.lock) })
	}
}

// adoptShared adopts the fleet's record if it improves on ours, and reports whether
// that completes the job. A request checks any new state for itself.
func (x *fleetLookup) adoptShared() (done bool) {
	raw, previous := x.read(), x.ours
	if raw == nil || !x.theirs.improvesOn(previous, time.Now()) {
		return false
	}
	// A source with other timings may have stored a later verdict.
	if stored, _ := x.load(x.who); stored != nil && stored.laterThan(x.theirs) {
		return false
	}
	x.ours = x.theirs
	x.ours.inherit(previous, time.Now())
	x.replace(x.who, x.ours, raw)
	return !x.job.refresh || x.ours.renews(previous, x.job.want, time.Now())
}

// read sets theirs, and returns the record if it is valid and has changed.
func (x *fleetLookup) read() (raw []byte) {
	var bad error
	x.try(func(ctx context.Context, scope, key string) (err error) {
		raw, err = x.shared.Load(ctx, scope, key)
		if errors.Is(err, cache.ErrDamaged) {
			bad, err = err, nil
		}
		return err
	})
	if bad == nil && (raw == nil || bytes.Equal(raw, x.lastRead)) {
		return nil
	}
	x.lastRead, x.theirs = raw, nil
	if bad == nil {
		x.theirs, bad = x.open(x.who, raw)
	}
	if bad != nil {
		x.reportBadRecord(x.who, fmt.Errorf("in Redis: %w", bad))
		return nil
	}
	return raw
}

// publish saves a record for the fleet, unless that is known to have a later one.
func (x *fleetLookup) publish(st *state, raw []byte) {
	if x.theirs == nil || !x.theirs.at.After(st.at) {
		x.try(func(ctx context.Context, scope, key string) error {
			return x.shared.Save(ctx, scope, key, raw, x.keepUntil(st))
		})
	}
}

// publishStored publishes the record on this node's disk.
func (x *fleetLookup) publishStored() {
	if x.failed {
		return
	}
	raw, _ := x.Records.Load(x.ctx, x.scope(x.who), x.who.key)
	if st, err := x.open(x.who, raw); err == nil { // without a valid one there is nothing to publish
		x.publish(st, raw)
	}
}
