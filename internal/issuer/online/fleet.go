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

// A node that waits for another's answer looks for it at growing intervals.
const firstPoll, lastPoll = 10 * time.Millisecond, 100 * time.Millisecond

// An exchange is one job's dealings with the fleet. It runs within the key's flight.
type exchange struct {
	*Source
	shared Shared
	who    subject
	job    *job

	// ours is this node's state, and theirs the fleet's. Either may be nil.
	ours, theirs *state
	lastRead     []byte
	failed       bool
	claimedUntil time.Time
}

// exchange returns nil if there is no fleet.
func (s *Source) exchange(who subject, st *state, j *job) *exchange {
	shared := s.Shared()
	if shared == nil {
		return nil
	}
	x := &exchange{Source: s, shared: shared, who: who, job: j, ours: st}
	// One request can need several look-ups, and waits for a hung store only once.
	failedAt := s.sharedFailed.Load()
	x.failed = failedAt != nil && failedAt.After(j.began)
	return x
}

// try makes a call to the store, unless an earlier one has failed. The store
// reports its own outages.
func (x *exchange) try(call func(ctx context.Context, scope, key string) error) {
	if !x.failed && call(context.WithoutCancel(x.life), x.scope(x.who), x.who.key) != nil {
		x.failed = true
		x.sharedFailed.Store(new(time.Now()))
	}
}

// lookup takes another node's answer, or else gets one for all.
func (x *exchange) lookup(ctx context.Context) (*state, error) {
	j := x.job
	if !j.refresh { // a refresh has compared already, and has its leave
		if x.catchUp() {
			return x.ours, nil
		}
		// The cap comes before the claim, and so bounds the writes for made-up keys.
		var err error
		if j.first, err = x.leave(ctx, x.who, j, false); err != nil {
			return nil, err
		}
	}
	defer j.cancelFirst()
	defer x.unclaim()
	if x.awaitTurn(ctx) {
		return x.ours, nil
	}
	x.widen()
	a, err := x.ask(ctx, x.who, x.ours, j)
	if errors.Is(err, ErrContradicted) {
		x.offerStored()
	}
	if err != nil {
		return nil, err
	}
	st := x.accept(x.who, x.ours, a, j.asked)
	switch {
	case st.stored || x.theirs != nil:
		x.offer(st, record{Format: recordFormat, Evidence: a.Record, Lacks: st.probe.missing, Began: st.began.At}.encode())
	case x.failed: // the fleet may hold an approval from before the key was deleted
		x.Memory.Negative.Set(x.who.id, st, x.TTL+x.Grace)
	}
	return st, nil
}

// compareWithFleet begins a refresh, and needs no leave from the cap. It returns
// the state to renew, and whether another node has done so already.
func (s *Source) compareWithFleet(who subject, seen *state, j *job) (st *state, settled bool) {
	x := s.exchange(who, seen, j)
	if x == nil {
		return seen, false
	}
	_, _, _ = s.flights.Do(string(who.id[:]), func() (any, error) {
		x.ours = cmp.Or(s.current(who), seen)
		if settled = x.ours.checked.After(seen.checked) || x.catchUp(); !settled && (x.theirs == nil || x.ours.laterThan(x.theirs)) {
			x.offerStored() // the issuer may not answer
		}
		return x.ours, nil
	})
	return x.ours, settled
}

// awaitTurn claims the key, or waits a while for the node that has. It reports
// whether the job is settled.
func (x *exchange) awaitTurn(ctx context.Context) bool {
	life, giveUp := 2*x.Timeout, time.Now().Add(x.Timeout/2)
	for pause := firstPoll; ; pause = min(2*pause, lastPoll) {
		x.try(func(ctx context.Context, scope, key string) error {
			until := time.Now().Add(life)
			won, err := x.shared.TryLock(ctx, scope, key, life)
			if won {
				x.claimedUntil = until
			}
			return err
		})
		// A claim is also free when its holder has just left an answer.
		if x.catchUp() {
			return true
		}
		// In an outage, the holder is most likely waiting in vain.
		if !x.claimedUntil.IsZero() || x.failed || !time.Now().Before(giveUp) || x.Health().Down {
			return false
		}
		select {
		case <-ctx.Done():
			return false
		case <-time.After(min(pause, time.Until(giveUp))):
		}
	}
}

func (x *exchange) unclaim() {
	if time.Now().Before(x.claimedUntil) { // after that, the claim may be another node's
		x.try(x.shared.Unlock)
	}
}

// catchUp adopts the fleet's record if it is news, and reports whether that
// settles the job. A request judges any new state for itself.
func (x *exchange) catchUp() (settled bool) {
	raw, previous := x.read(), x.ours
	if raw == nil || !x.theirs.improvesOn(previous, time.Now()) {
		return false
	}
	// A source with other timings may have stored a later verdict.
	if stored, _ := x.load(x.who); stored != nil && stored.laterThan(x.theirs) {
		return false
	}
	x.ours = x.theirs
	x.ours.takeOver(previous, time.Now())
	x.replace(x.who, x.ours, raw)
	return !x.job.refresh || x.ours.renews(previous, x.job.want, time.Now())
}

// read sets theirs, and returns the record if it is sound and has changed.
func (x *exchange) read() (raw []byte) {
	var bad error
	x.try(func(ctx context.Context, scope, key string) (err error) {
		if raw, err = x.shared.Load(ctx, scope, key); errors.Is(err, cache.ErrDamaged) {
			bad, err = err, nil
		}
		return err
	})
	if bad == nil && (raw == nil || bytes.Equal(raw, x.lastRead)) {
		return nil
	}
	if x.lastRead, x.theirs = raw, nil; bad == nil {
		x.theirs, bad = x.open(x.who, raw)
	}
	if bad != nil {
		x.reportBadRecord(x.who, fmt.Errorf("in Redis: %w", bad))
		return nil
	}
	return raw
}

// widen has a refresh ask about what only the fleet's record holds, so that its
// answer serves every node.
func (x *exchange) widen() {
	if x.job.refresh && x.theirs != nil && x.theirs.Partial {
		x.job.want = x.theirs.probe.withHeld(x.job.want)
	}
}

// offer gives the fleet a record, unless it is known to have a later one.
func (x *exchange) offer(st *state, raw []byte) {
	if x.theirs == nil || !x.theirs.At.After(st.At) {
		x.try(func(ctx context.Context, scope, key string) error {
			return x.shared.Save(ctx, scope, key, raw, x.keepUntil(st))
		})
	}
}

// offerStored gives the fleet the record on this node's disk.
func (x *exchange) offerStored() {
	if x.failed {
		return
	}
	raw, _ := x.Records.Load(x.life, x.scope(x.who), x.who.key)
	if st, err := x.open(x.who, raw); err == nil { // without a sound one there is nothing to give
		x.offer(st, raw)
	}
}
