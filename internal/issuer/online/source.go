// Package online is the source for any issuer that has to be asked. It decides
// when to ask, what to remember, and what to do when no answer comes; an
// [Issuer] knows the protocol. Start from [New].
//
// An approval is refreshed in the background shortly before its TTL ends, if it
// has been used. It serves until TTL plus Grace after the issuer's own date,
// and no request waits for it in that time. Use never extends its life.
//
// In a fleet, a source first looks for another node's answer in [Shared].
package online

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Timing says how long answers last.
type Timing struct {
	// TTL is how long an approval is fresh.
	TTL time.Duration
	// Grace is how much longer it serves while no new answer can be had.
	Grace time.Duration
	// DenialTTL is how long a refusal is cached before the issuer is asked again.
	DenialTTL time.Duration
	// Timeout bounds each call.
	Timeout time.Duration
}

// Config is what a [Source] is made of.
type Config struct {
	Issuer Issuer
	Timing
	// ID tells this source's entries in Memory from those of any source with
	// other settings.
	ID      cache.Digest
	Cap     *callcap.Cap
	Memory  *issuer.Memory
	Records Records
	// Shared returns the fleet's records, or nil while there is no fleet.
	Shared func() Shared
	// Notices returns what webhooks have said. It is called only for queries.
	Notices func() *revocation.Set
	Log     func() *zap.Logger
	// Observe is called once for each call to the issuer with "ok" or
	// "error", and with "capped" for each that the cap refuses. It may be called
	// from several goroutines at once.
	Observe func(result string)
	// OnHealth, if set, is called each time [Health.Down] changes, in order.
	// Look-ups wait for it.
	OnHealth func(down bool)
}

// Records is the part of [cache.Records] that a source uses.
type Records interface {
	Load(ctx context.Context, scope, key string) ([]byte, error)
	Save(ctx context.Context, scope, key string, record []byte, keepUntil time.Time) error
}

// A Source resolves keys through one issuer. Close it when done.
type Source struct {
	Config
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	flights singleflight.Group
	// locks order the loading and the replacing of a key's state, so that a
	// slow load cannot put an old approval back over a new refusal.
	locks     [256]sync.Mutex
	refreshes schedule
	health    health
	idle      atomic.Bool
	// perMachine is set if all verdicts depend on the fingerprint.
	perMachine     bool
	machineCountMu sync.Mutex // guards the update of a stored machineCount
	// sharedFailed is when a call to the fleet's store last failed.
	sharedFailed atomic.Pointer[time.Time]
}

// subject is the key that a look-up is about.
type subject struct {
	id  cache.Digest
	key string
	// fingerprint is "" unless the issuer or the query has it checked.
	fingerprint string
}

// New returns a source. It makes no call until a key is resolved.
func New(config Config) *Source {
	s := &Source{Config: config, perMachine: config.Issuer.UsesFingerprint()}
	s.DenialTTL = max(s.DenialTTL, time.Nanosecond) // a refusal must answer the request that asked for it
	s.refreshes.run, s.refreshes.release = s.runRefresh, s.releaseRefresh
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Close ends the background refreshes and the calls in flight.
func (s *Source) Close() {
	s.cancel()
	s.refreshes.stop()
}

// Used reports whether a key has been resolved since the last call. The first
// call reports true.
func (s *Source) Used() bool { return !s.idle.Swap(true) }

// Fit implements [issuer.Source].
func (s *Source) Fit(key string) issuer.Fit { return s.Issuer.Fit(key) }

// Count implements [issuer.Counter], for an [Issuer] that implements it too.
func (s *Source) Count(lic *verify.License) (issuer.Count, bool) {
	if counter, ok := s.Issuer.(issuer.Counter); ok {
		return counter.Count(lic)
	}
	return issuer.Count{}, false
}

// KeyHashes implements [issuer.Speller], for an [Issuer] that implements it too.
func (s *Source) KeyHashes(q *issuer.Query) []cache.Digest {
	if speller, ok := s.Issuer.(issuer.Speller); ok {
		return speller.KeyHashes(q)
	}
	return nil
}

// Knows implements [issuer.Source].
func (s *Source) Knows(_ context.Context, q *issuer.Query) bool {
	st := s.current(s.subject(q))
	return st != nil && st.genuine()
}

func (s *Source) subject(q *issuer.Query) subject {
	who := subject{id: q.Digest.In(s.ID), key: q.Key}
	if (s.perMachine || q.CheckMachine) && q.Fingerprint != "" {
		// A client's text is never the scope, or it could name the entry of a failure.
		who.id = cache.Sum(q.Fingerprint).In(who.id)
		who.fingerprint = q.Fingerprint
	}
	return who
}

// Resolve implements [issuer.Source].
func (s *Source) Resolve(ctx context.Context, q *issuer.Query) (*verify.License, error) {
	if s.idle.Load() {
		s.idle.Store(false)
	}
	who := s.subject(q)
	if err := s.checkFingerprint(who, q); err != nil {
		return nil, err
	}
	st := s.current(who)
	for forceRenewal := q.Freshness == issuer.IssuerFirst; ; forceRenewal = false {
		if st != nil {
			q.Slot = &st.slot // which tells q.Needs whether the issuer's entitlements matter
		}
		job, needed := s.nextJob(st, q)
		if forceRenewal && (!needed || !job.renew) {
			job, needed = renewal(st, q), true
		}
		if !needed {
			break
		}
		if q.Freshness == issuer.CacheOnly {
			return s.withoutAnswer(who, q, whyNotCached(st, q.Now))
		}
		job.began = q.Now
		next, err := s.await(ctx, who, st, job)
		if err != nil {
			return s.withoutAnswer(who, q, err)
		}
		q.CalledIssuer = q.CalledIssuer || next != st && next.called
		st = next
	}
	if st.license.exists() {
		s.use(who, st, q)
	}
	return st.verdict(q)
}

// nextJob returns the look-up that the request needs before it can be decided.
func (s *Source) nextJob(st *state, q *issuer.Query) (j job, needed bool) {
	if outdated, _ := s.outdated(st, q.Now); outdated {
		return renewal(st, q), true
	}
	usable := st != nil && st.usable(q.Now)
	switch {
	case !usable || st.refusal != nil:
		if st != nil && st.refusal != nil && st.checkedWithin(s.DenialTTL, q.Now) {
			return j, false
		}
		return renewal(st, q), true
	case !st.license.holds(q.Now): // it may have been renewed since
		return job{renew: true, lane: callcap.Known}, st.checked.Before(st.license.expiry()) || !st.checkedWithin(s.DenialTTL, q.Now)
	case !st.partial:
		return j, false
	}
	return st.probe.next(q, s.DenialTTL, func() bool { return s.Health().Down })
}

// renewal is the job that asks for a whole new verdict. st may be nil.
func renewal(st *state, q *issuer.Query) job {
	if st != nil && st.license.exists() {
		return job{renew: true, lane: callcap.Known}
	}
	return job{renew: true, lane: callcap.Unknown, client: q.Client, want: firstQuestion(q.Needs)}
}

// whyNotCached returns why st, which may be nil, cannot decide a request.
func whyNotCached(st *state, now time.Time) error {
	if st != nil && st.genuine() && !st.usable(now) {
		return ErrRecordTooOld
	}
	return ErrNoRecord
}

// withoutAnswer decides by the last verdict, if that is enough for the request.
func (s *Source) withoutAnswer(who subject, q *issuer.Query, cause error) (*verify.License, error) {
	st := s.current(who)
	if st == nil || !st.usable(q.Now) {
		return nil, unavailable(cause)
	}
	q.Slot = &st.slot
	if _, hard := s.outdated(st, q.Now); hard {
		return nil, unavailable(errors.Join(cause, ErrWithdrawn))
	}
	if st.partial && st.license.holds(q.Now) {
		if !st.probe.suffices(q.Needs) {
			return nil, unavailable(cause)
		}
		s.use(who, st, q)
	}
	return st.verdict(q)
}

// use notes that the approval in st decides a request.
func (s *Source) use(who subject, st *state, q *issuer.Query) {
	if st.partial {
		st.probe.noteUse(q.Needs)
	}
	if q.Freshness != issuer.CacheOnly {
		s.scheduleRefresh(who, st)
	}
}

func unavailable(cause error) error {
	if errors.Is(cause, verify.ErrUnavailable) {
		return cause
	}
	return errors.Join(verify.ErrUnavailable, cause)
}
