package state

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A queueSpy is a notifier that notes the thresholds that it is given.
type queueSpy struct {
	noNotifier
	mu     sync.Mutex
	err    error
	queued []string
}

func (s *queueSpy) TryQueue(events ...Event) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range events {
		if q := e.(quotaEvent); s.err == nil {
			s.queued = append(s.queued, fmt.Sprintf("%d%% of %d", q.percent, q.Max))
		}
	}
	return s.err
}

func (s *queueSpy) want(t *testing.T, what, want string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if got := strings.Join(s.queued, ", "); got != want {
		t.Errorf("%s: got %q, want %q", what, got, want)
	}
	s.queued = nil
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func spiedHandle(t *testing.T, shared *Redis) (*Handle, *queueSpy) {
	hub, err := Acquire(t.TempDir())
	noError(t, err)
	spy := new(queueSpy)
	change, err := hub.Prepare(&Settings{CacheSize: 1 << 20, Log: zap.NewNop(), Redis: shared, Notifier: func(*Handle) Notifier { return spy }})
	noError(t, err)
	change.Apply()
	t.Cleanup(func() { noError(t, hub.Release()) })
	return hub.ready.Load(), spy
}

func reached(percent int, limit int64) quotaEvent {
	e := quotaEvent{key: ledger.Key{License: "lic", Meter: "default"}, percent: percent}
	e.Limit = policy.Limit{Kind: policy.Quota, Max: limit, Period: policy.Month}
	e.Reset = time.Date(2099, 1, 1, 0, 0, 0, 0, time.UTC)
	return e
}

// releasedLock is what the last release takes for the warning of [reached].
var releasedLock = cache.Sum(`told1 license_quota_warning month "lic" "default"until 2099-01-01T00:00:00Z`)

func TestWarningOfAnEarlierReleaseIsNotRepeated(t *testing.T) {
	h, spy := spiedHandle(t, nil)
	_, err := h.Locks().TryLock(t.Context(), releasedLock, 0)
	noError(t, err)
	noError(t, errors.Join(h.emitOnce(t.Context(), reached(80, 10)), h.emitOnce(t.Context(), reached(80, 10)), h.emitOnce(t.Context(), reached(90, 10)), h.emitOnce(t.Context(), reached(100, 10))))
	spy.want(t, "under the same limit", "90% of 10, 100% of 10")
	noError(t, errors.Join(h.emitOnce(t.Context(), reached(80, 20)), h.emitOnce(t.Context(), reached(80, 20)), h.emitOnce(t.Context(), reached(80, 10))))
	spy.want(t, "under a new limit, and the old one again", "80% of 20")
}

func TestWarningOfAnEarlierReleaseIsNotForAQuotaSetSince(t *testing.T) {
	h, spy := spiedHandle(t, nil)
	_, err := h.Locks().TryLock(t.Context(), releasedLock, 0)
	noError(t, err)
	_, err = h.Records.Update(t.Context(), "test", record.Edit{ID: "lic", Apply: func(r *record.Record) error {
		r.Quota = "20 month"
		return nil
	}})
	noError(t, errors.Join(err, h.emitOnce(t.Context(), reached(80, 20))))
	spy.want(t, "queued", "80% of 20")
}

func TestNodeOfAnEarlierReleaseFindsTheWarningMarked(t *testing.T) {
	address, err := redis.ParseAddress(redistest.Start(t).URL)
	noError(t, err)
	h, spy := spiedHandle(t, &Redis{Config: redis.Config{Address: address, Prefix: "t", Timeout: time.Minute}})
	noError(t, errors.Join(h.emitOnce(t.Context(), reached(80, 10)), h.emitOnce(t.Context(), reached(80, 20))))
	spy.want(t, "queued", "80% of 10, 80% of 20")
	if won, err := h.Locks().TryLock(t.Context(), releasedLock, 0); won || err != nil {
		t.Errorf("an earlier release would repeat the warning (%v)", err)
	}
}

func TestQuotaEventIsMarkedOnlyOnceItIsQueued(t *testing.T) {
	h, spy := spiedHandle(t, nil)
	spy.err = errors.New("no store")
	if err := h.emitOnce(t.Context(), reached(80, 10)); !errors.Is(err, spy.err) {
		t.Errorf("got %v, want the notifier's error", err)
	}
	spy.err = nil
	noError(t, h.emitOnce(t.Context(), reached(80, 10)))
	spy.want(t, "queued", "80% of 10")
}

func TestRequestPastAThresholdAllocatesNothing(t *testing.T) {
	h, warnAt := new(Handle), meter.ThresholdsOf(80, 100)
	r := meter.Request{Key: ledger.Key{License: "lic"}, Limits: policy.Limits{reached(80, 10).Limit}}
	r.Levels.ByPeriod[policy.Month] = 85
	if n := testing.AllocsPerRun(100, func() { h.QuotaLow(&r, r.Limits, warnAt) }); n != 0 || len(h.quotas.pending) != 1 {
		t.Errorf("got %v allocations and %d checks, want 0 and 1", n, len(h.quotas.pending))
	}
}

func TestNodesAgreeOnATokenThatEachDatesItself(t *testing.T) {
	key := func(at, since int64) string {
		entry := revocation.Entry{ID: strings.Repeat("ab", 32), Revoked: true, At: time.Unix(at, 0), Origin: control.Origin}
		return revocationEvent{Entry: entry, Since: time.Unix(since, 0)}.Mark().Key
	}
	if key(10, 0) != key(11, 0) || key(10, 0) == key(30, 20) {
		t.Error("want one mark for each revocation, whenever a node learns of it")
	}
}
