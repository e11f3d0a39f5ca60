package online

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

const (
	// failureTTL is how long a failed look-up answers for the next ones.
	failureTTL = time.Second
	// lookupLimit bounds a look-up of several calls, with its waits for the cap.
	lookupLimit = 2 * time.Minute
)

// A key's failures are kept in the negative cache, under digests of their own.
var (
	failedScope   = cache.Sum("failed")
	reportedScope = cache.Sum("reported")
)

// errSkipped marks the cap's refusal of an optional look-up.
var errSkipped = errors.New("the look-up is left for later")

type failure struct{ err error }

func (*failure) Size() int64 { return 256 }

// A job is one look-up.
type job struct {
	renew  bool
	want   []string
	lane   callcap.Lane
	client string
	// optional is set if the request is decided with or without an answer.
	optional bool
	// first is the permit for the first call, if that has been acquired already.
	first *callcap.Permit
	// began is when the request or the refresh began.
	began time.Time
	// refresh is set if the job renews an approval that still serves.
	refresh bool

	// asked is when the oldest part of the answer was asked for.
	asked revocation.Moment

	answered bool  // some call has succeeded
	failed   error // why a call has not
}

// cancelFirst gives back a permit that has not been used.
func (j *job) cancelFirst() {
	if j.first != nil {
		j.first.Cancel()
		j.first = nil
	}
}

// await runs j, or joins the look-up that is in flight for the key. The
// look-up outlives a client that hangs up, since others may share it.
func (s *Source) await(ctx context.Context, who subject, seen *state, j job) (*state, error) {
	if f, ok := s.Memory.Negative.Get(who.id.In(failedScope)).(*failure); ok {
		return nil, f.err
	}
	done := s.flights.DoChan(string(who.id[:]), func() (any, error) { return s.lookup(who, seen, &j) })
	select {
	case r := <-done:
		if errors.Is(r.Err, errSkipped) && !j.optional {
			return seen, nil // that was another request's look-up, and this one may find room
		}
		st, _ := r.Val.(*state)
		return st, r.Err
	case <-time.After(2 * s.Timeout):
		return nil, errors.New("the issuer is slow to answer")
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *Source) lookup(who subject, seen *state, j *job) (*state, error) {
	st := s.current(who)
	switch {
	case st == nil:
		st = seen
	case seen == nil || st.checked.After(seen.checked):
		return st, nil // another look-up has ended meanwhile
	}
	if j.lane == callcap.Unknown && who.fingerprint != "" && s.loadMachineCount(who) != nil {
		j.lane = callcap.Known // so that all fingerprints of a key draw on its one share
	}
	ctx, cancel := context.WithTimeout(s.ctx, lookupLimit)
	defer cancel()
	if x := s.newFleetLookup(who, st, j); x != nil {
		return x.run(ctx)
	}
	a, err := s.ask(ctx, who, st, j)
	if err != nil {
		return nil, err
	}
	return s.accept(who, st, a, j.asked), nil
}

// ask calls the issuer, and notes how that went.
func (s *Source) ask(ctx context.Context, who subject, st *state, j *job) (*Answer, error) {
	q := Question{Key: who.key, Fingerprint: who.fingerprint, Renew: j.renew, Want: j.want, Log: s.Log()}
	j.asked = s.moment()
	if st != nil && st.license.exists() {
		q.Previous = st.approval()
		if !j.renew {
			j.asked = st.began
		}
	}
	a, err := s.Issuer.Ask(s.caller(ctx, who, j), q)
	_, busy := errors.AsType[*callcap.Busy](err)
	// The cap's refusal is about one client, and Close about one source. Neither
	// says anything of the issuer, or must bar others with this key.
	aboutIssuer := !busy && s.ctx.Err() == nil
	if aboutIssuer {
		s.recordHealth(result{err: cmp.Or(j.failed, err), midway: j.answered, approved: err == nil && a.License != nil})
	}
	if errors.Is(err, ErrContradicted) {
		s.forget(who, st)
	}
	if err != nil && aboutIssuer {
		s.Memory.Negative.Set(who.id.In(failedScope), &failure{err}, failureTTL)
	}
	return a, err
}

func (s *Source) caller(ctx context.Context, who subject, j *job) Caller {
	genuine := false // once a key has proved genuine, its look-up waits for room
	return func(do func(context.Context) (callcap.Outcome, error)) error {
		permit := j.first
		j.first = nil
		if permit == nil {
			var err error
			if permit, err = s.acquire(ctx, who, j, genuine && !j.optional); err != nil {
				return err
			}
		}
		callCtx, cancel := context.WithTimeout(ctx, s.Timeout)
		defer cancel()
		outcome, err := do(callCtx)
		if s.ctx.Err() != nil {
			outcome.Unreachable = false // we hung up, and the cap may outlive this source
		}
		permit.Done(outcome)
		if err != nil {
			j.failed = err
			s.Observe("error")
		} else {
			j.answered = true
			s.Observe("ok")
		}
		if outcome.Genuine {
			genuine = true
			j.lane = max(j.lane, callcap.Known)
		}
		return err
	}
}

// acquire gets a permit for one call from the cap, and logs a refusal.
func (s *Source) acquire(ctx context.Context, who subject, j *job, wait bool) (*callcap.Permit, error) {
	if !wait {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, s.Timeout)
		defer cancel()
	}
	share := j.client
	if j.lane != callcap.Unknown {
		license := cache.Sum(who.key) // the same in every source that shares the cap
		share = string(license[:])
	}
	permit, err := s.Cap.Acquire(ctx, j.lane, share, wait)
	if err == nil {
		return permit, nil
	}
	s.Observe("capped")
	if j.optional {
		return nil, errors.Join(errSkipped, err)
	}
	s.logCapped(err)
	return nil, err
}
