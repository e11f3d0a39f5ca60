package reporter

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A rig has a license with 10 uses at Keygen, a cap of 20, and 7 uses to report.
type rig struct {
	t     *testing.T
	kg    *keygentest.Server
	token string
	lic   keygentest.License
	key   ledger.Key
	db    *bolt.DB
	meter *meter.Meter
	// next, if set, takes the place of db when Keygen's count is read.
	next *bolt.DB
	// first carries the first increment.
	first func(*rig, *http.Request) (*http.Response, error)
	once  sync.Once
}

func newRig(t *testing.T, first func(*rig, *http.Request) (*http.Response, error)) *rig {
	r := &rig{t: t, kg: keygentest.NewInMemory(t), first: first}
	r.token = r.kg.Token
	r.lic = r.kg.Add(keygentest.License{Uses: 10, MaxUses: new(20)})
	r.key, r.db = ledger.Key{License: r.lic.ID, Meter: ledger.ExternalMeter}, r.openStore()
	r.meter = meter.New(meter.Config{Store: r.db})
	t.Cleanup(func() { r.check(r.meter.Close()) })
	ticket := meter.Reservation{Request: meter.Request{Key: r.key, Cost: 7}}
	r.check(r.meter.Reserve(t.Context(), &ticket, time.Now()))
	ticket.Close()
	r.check(r.meter.Flush(nil))
	return r
}

func (r *rig) openStore() *bolt.DB {
	db, err := bolt.Open(r.t.TempDir())
	r.check(err)
	r.t.Cleanup(func() { r.check(db.Close()) })
	return db
}

func (r *rig) Ledger() ledger.Store   { return r.db }
func (r *rig) Meter() *meter.Meter    { return r.meter }
func (r *rig) UsesRedis() bool        { return false }
func (r *rig) Backend() store.Backend { return r.db }

func (r *rig) RoundTrip(req *http.Request) (*http.Response, error) {
	send := func(r *rig, req *http.Request) (*http.Response, error) { return r.kg.RoundTrip(req) }
	if req.Method == http.MethodPost {
		r.once.Do(func() { send = r.first })
	} else if r.next != nil {
		r.db = r.next
	}
	return send(r, req)
}

func (r *rig) set(change func(*keygentest.License)) { r.kg.Update(r.lic.Key, change) }

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

const interval = 10 * time.Second

func (r *rig) newReporter(log *zap.Logger) *Reporter {
	key, err := verify.ParsePublicKey([]byte(r.kg.PublicKey))
	r.check(err)
	client, err := keygen.NewClient(keygen.Config{URL: r.kg.URL, Account: r.kg.Account, PublicKeys: []verify.PublicKey{key}, Token: r.token, Transport: r})
	r.check(err)
	calls := callcap.New(callcap.Window{Calls: 4, Period: 5 * time.Second})
	return New(Config{Client: client, Access: r.token, Interval: interval, Cap: calls, Log: func() *zap.Logger { return log }})
}

// run has new reporters work side by side for a while.
func (r *rig) run(reporters int, d time.Duration, log *zap.Logger) {
	ctx, cancel := context.WithTimeout(r.t.Context(), d)
	defer cancel()
	var all sync.WaitGroup
	for range reporters {
		reporter := r.newReporter(log)
		all.Go(func() { reporter.Run(ctx, r) })
	}
	all.Wait()
}

func TestATurnEndsWhenTheCountingMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, func(r *rig, req *http.Request) (*http.Response, error) { return r.kg.RoundTrip(req) })
		r.next = r.openStore()
		r.run(1, time.Minute, zap.NewNop())
		if uses := r.kg.Uses(r.lic.Key); r.db != r.next || uses != 10 {
			t.Errorf("Keygen has %d uses, want the 10 from before", uses)
		}
	})
}

func TestEachUseIsReportedOnce(t *testing.T) {
	lost := errors.New("connection reset")
	for name, c := range map[string]struct {
		first                  func(*rig, *http.Request) (*http.Response, error)
		reporters              int
		uses, unreported, logs int
	}{
		"several nodes": {func(r *rig, req *http.Request) (*http.Response, error) { return r.kg.RoundTrip(req) }, 4, 17, 0, 0},
		"lost request":  {func(*rig, *http.Request) (*http.Response, error) { return nil, lost }, 2, 17, 0, 0},
		"lost reply": {func(r *rig, req *http.Request) (*http.Response, error) {
			if resp, err := r.kg.RoundTrip(req); err == nil {
				_ = resp.Body.Close()
			}
			return nil, lost
		}, 2, 17, 0, 0},
		"409": {func(r *rig, req *http.Request) (*http.Response, error) {
			r.set(func(l *keygentest.License) { l.UsageStatus = http.StatusConflict })
			defer r.set(func(l *keygentest.License) { l.UsageStatus = 0 })
			return r.kg.RoundTrip(req)
		}, 1, 17, 0, 0},
		"422": {func(r *rig, req *http.Request) (*http.Response, error) {
			r.set(func(l *keygentest.License) { l.Uses += 6 })
			return r.kg.RoundTrip(req)
		}, 1, 20, 3, 0},
		"no permission": {func(r *rig, req *http.Request) (*http.Response, error) {
			r.set(func(l *keygentest.License) { l.UsageStatus = http.StatusForbidden })
			return r.kg.RoundTrip(req)
		}, 1, 10, 7, 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, c.first)
				r.run(c.reporters, 19*time.Second, zap.NewNop()) // ends after the first increment
				core, logs := observer.New(zap.WarnLevel)
				r.run(c.reporters, 25*time.Minute, zap.New(core))

				stored, err := r.db.Row(t.Context(), r.key)
				r.check(err)
				row, err := ledger.Decode(stored)
				r.check(err)
				uses := r.kg.Uses(r.lic.Key)
				if uses != c.uses || int(row.Unreported()) != c.unreported || logs.Len() != c.logs ||
					row.External.Batch != 0 || int(row.External.Foreign+row.External.Reported) != uses {
					t.Errorf("Keygen has %d, with counter %+v and log %v", uses, row.External, logs.All())
				}
			})
		})
	}
}

// useOtherProduct counts a use for each of n licenses that the token may not read.
func (r *rig) useOtherProduct(n int) {
	r.token = r.kg.ProductToken(r.lic.Product)
	for range n {
		key := ledger.Key{License: r.kg.Add(keygentest.License{Product: "other"}).ID, Meter: ledger.ExternalMeter}
		ticket := meter.Reservation{Request: meter.Request{Key: key, Cost: 1}}
		r.check(r.meter.Reserve(r.t.Context(), &ticket, time.Now()))
		ticket.Close()
	}
}

func TestAnotherProductsLicenseHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, func(r *rig, req *http.Request) (*http.Response, error) { return r.kg.RoundTrip(req) })
		const others = 10
		r.useOtherProduct(others)
		core, logs := observer.New(zap.WarnLevel)
		r.run(1, forbiddenPause-time.Second, zap.New(core))
		named := logs.FilterMessageSnippet("for all the products").Len()
		if uses, calls := r.kg.Uses(r.lic.Key), r.kg.Calls().Total; uses != 17 || calls != others+2 || named != 1 || logs.Len() != 1 {
			t.Errorf("Keygen has %d uses after %d calls, with the log %v", uses, calls, logs.All())
		}
	})
}

func TestUnreadableLicensesShareOneRetry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, func(r *rig, req *http.Request) (*http.Response, error) { return r.kg.RoundTrip(req) })
		const others, pauses = 50, 12
		r.useOtherProduct(others)
		r.run(1, pauses*forbiddenPause+forbiddenPause/2, zap.NewNop())
		if calls, want := r.kg.Calls().Total, others+2+pauses; calls != want {
			t.Errorf("got %d calls, want %d", calls, want)
		}
	})
}
