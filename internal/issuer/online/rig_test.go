package online_test

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	ttl       = 5 * time.Minute
	grace     = time.Hour
	denialTTL = 30 * time.Second
	timeout   = 3 * time.Second
)

type license = keygentest.License

var errLacks = errors.New("an entitlement is missing")

// A rig is a Keygen source between keygentest and a stand-in for the gate, on
// synctest's clock. Changes to its settings apply at the next restart.
type rig struct {
	*testing.T
	srv     *keygentest.Server
	account keygen.Config
	config  online.Config
	src     *online.Source
	disk    *disk
	logs    *observer.ObservedLogs
	plans   []policy.Plan
	// beforeCall, if set, runs before each call reaches the server.
	beforeCall func()
}

func (r *rig) RoundTrip(req *http.Request) (*http.Response, error) {
	if r.beforeCall != nil {
		r.beforeCall()
	}
	return r.srv.RoundTrip(req)
}

func run(t *testing.T, name string, test func(*rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			core, logs := observer.New(zap.InfoLevel)
			log := zap.New(core)
			r := &rig{T: t, srv: keygentest.NewInMemory(t), disk: &disk{records: map[cache.Digest][]byte{}}, logs: logs}
			r.account = keygen.Config{
				Config:   keygenapi.Config{URL: r.srv.URL, Account: r.srv.Account, PublicKeys: r.keysOf(r.srv), Transport: r},
				Products: []string{r.srv.Product},
			}
			notices := new(revocation.Set)
			r.config = online.Config{
				Timing:  online.Timing{TTL: ttl, Grace: grace, DenialTTL: denialTTL, Timeout: timeout},
				Records: cache.NewRecords(r.disk, []byte("secret")),
				Log:     func() *zap.Logger { return log },
				Shared:  func() online.Shared { return nil },
				Notices: func() *revocation.Set { return notices },
				Observe: func(string) {},
			}
			r.restart()
			test(r)
		})
	})
}

// runBoth runs test without a token and with one.
func runBoth(t *testing.T, name string, test func(*rig)) {
	run(t, name+" by scope", test)
	run(t, name+" by list", func(r *rig) {
		r.account.Token = r.srv.Token
		r.restart()
		test(r)
	})
}

func (r *rig) keysOf(srv *keygentest.Server) []verify.PublicKey {
	key, err := verify.ParsePublicKey([]byte(srv.PublicKey))
	r.must(err)
	return []verify.PublicKey{key}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// restart keeps only the disk.
func (r *rig) restart() {
	if r.src != nil {
		r.src.Close()
	}
	memory, err := issuer.NewMemory(1 << 20)
	r.must(err)
	r.Cleanup(memory.Close)
	r.config.Memory, r.config.Cap = memory, callcap.New(callcap.Window{Calls: 60, Period: 30 * time.Second})
	r.src = r.newSource()
}

func (r *rig) newSource() *online.Source {
	issuer, err := keygen.NewIssuer(r.account)
	r.must(err)
	r.config.Issuer = issuer
	src := online.New(r.config)
	r.Cleanup(src.Close)
	return src
}

// pass moves the clock, and lets the background work that is due finish.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

type needs struct{ *policy.Policy }

func (n needs) Question(held verify.Entitlements, lacks func(string) bool) ([]string, bool) {
	return n.Policy.Question(held, lacks, []policy.Route{0})
}

// request decides as the gate does.
func (r *rig) request(ctx context.Context, client, key string, rule policy.Rule) error {
	p := policy.New(policy.Config{Rules: []policy.Rule{rule}, Plans: r.plans})
	q := &issuer.Query{Key: key, Digest: cache.Sum(key), Client: client, Now: time.Now(), Needs: needs{p}}
	lic, err := r.src.Resolve(ctx, q)
	if err == nil {
		err = lic.Check(q.Now, "")
	}
	if err == nil && !p.Decide(lic, []policy.Route{0}).Allowed {
		return errLacks
	}
	return err
}

// expect makes a request on a route that requires entitlements.
func (r *rig) expect(want error, key string, entitlements ...string) {
	r.Helper()
	err := r.request(r.Context(), "192.0.2.1", key, policy.Rule{Entitlements: entitlements})
	if !errors.Is(err, want) || errors.Is(err, verify.ErrUnavailable) && errors.Is(err, verify.ErrRefused) {
		r.Errorf("at %s, needing %v: got %v, want %v", time.Now().UTC().Format(time.TimeOnly), entitlements, err, want)
	}
}

// expectAtOnce is like expect for a request that must not wait.
func (r *rig) expectAtOnce(want error, key string, entitlements ...string) {
	r.Helper()
	start := time.Now()
	r.expect(want, key, entitlements...)
	if waited := time.Since(start); waited > 0 {
		r.Errorf("the request waited %s", waited)
	}
}

func (r *rig) expectValidations(want int) {
	r.Helper()
	if got := r.srv.Calls().Validations; got != want {
		r.Errorf("got %d validations, want %d", got, want)
	}
}

// customer returns the key of a license that has been approved once.
func (r *rig) customer(entitlements ...string) string {
	r.Helper()
	key := r.srv.Add(license{Entitlements: entitlements}).Key
	r.expect(nil, key, entitlements...)
	return key
}

type disk struct {
	mu      sync.Mutex
	records map[cache.Digest][]byte
	full    bool
}

func (d *disk) Record(_ context.Context, name cache.Digest) ([]byte, error) {
	return d.snapshot()[name], nil
}

func (d *disk) PutRecord(_ context.Context, name cache.Digest, sealed []byte, _ time.Time) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.full {
		return errors.New("no space left")
	}
	d.records[name] = sealed
	return nil
}

func (d *disk) snapshot() map[cache.Digest][]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.records)
}
