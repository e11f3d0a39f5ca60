package online_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func (r *rig) query(want error, q issuer.Query) (asked bool) {
	r.Helper()
	q.Digest, q.Now, q.Needs = cache.Sum(q.Key), time.Now(), needs{policy.New(policy.Config{})}
	if _, err := r.src.Resolve(r.Context(), &q); !errors.Is(err, want) {
		r.Fatalf("got %v, want %v", err, want)
	}
	return q.CalledIssuer
}

func TestQueryFreshness(t *testing.T) {
	runBoth(t, "each kind", func(r *rig) {
		key := r.srv.Add(keygentest.License{}).Key
		now, cached := issuer.Query{Key: key, Freshness: issuer.IssuerFirst}, issuer.Query{Key: key, Freshness: issuer.CacheOnly}
		r.query(online.ErrNoRecord, cached)
		if first, again := r.query(nil, now), r.query(nil, now); !first || !again || r.query(nil, cached) {
			r.Error("Asked is wrong")
		}
		r.expectValidations(2)
		r.srv.Stop()
		if r.query(nil, now) {
			r.Error("Asked is set with no answer")
		}
		pass(ttl + grace + time.Second)
		r.query(online.ErrRecordTooOld, cached)
	})
}

func TestMadeUpFingerprints(t *testing.T) {
	run(t, "cost neither the cap nor the disk", func(r *rig) {
		r.account.Fingerprint = true
		r.restart()
		key := r.srv.Add(keygentest.License{Fingerprints: []string{"real"}}).Key
		r.query(nil, issuer.Query{Key: key, Fingerprint: "real"})
		r.query(verify.ErrMachine, issuer.Query{Key: key, Fingerprint: strings.Repeat("x", online.MaxFingerprint+1)})
		records := len(r.disk.snapshot())
		for i := range 100 {
			want := verify.ErrMachine
			if i >= 15 { // a quarter of the cap
				want = verify.ErrUnavailable
			}
			r.query(want, issuer.Query{Key: key, Fingerprint: fmt.Sprint(i)})
		}
		if got := len(r.disk.snapshot()); got != records {
			r.Errorf("%d records, want %d", got, records)
		}
		r.restart()
		r.query(nil, issuer.Query{Key: key, Fingerprint: "real", Freshness: issuer.CacheOnly})
	})
}

type noStore struct{}

func (noStore) DeleteRevocations(context.Context, []revocation.Entry) error { return nil }

func (noStore) Revocations(context.Context, func(revocation.Entry)) error { return nil }
func (noStore) PutRevocations(context.Context, []revocation.Entry) error  { return nil }

func TestNoticeDuringALookup(t *testing.T) {
	runBoth(t, "outdates its answer", func(r *rig) {
		set, err := revocation.Load(noStore{})
		r.must(err)
		r.config.Notices = func() *revocation.Set { return set }
		r.restart()
		lic := r.srv.Add(keygentest.License{})
		r.beforeCall = func() {
			r.beforeCall = nil
			e, _ := set.NextNotice(r.src.Issuer.Name(), revocation.Notice{Subject: revocation.About("license", lic.ID), Happened: time.Now()})
			_, _ = set.Merge(e)
		}
		r.expect(nil, lic.Key)
		r.expect(nil, lic.Key)
		r.expectValidations(2)
	})
}
