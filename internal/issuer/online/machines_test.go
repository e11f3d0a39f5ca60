package online_test

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestNoTwoPairsOfKeyAndFingerprintShareAVerdict(t *testing.T) {
	for name, c := range map[string]struct{ good, bad issuer.Query }{
		"each key is its own fingerprint": {issuer.Query{Key: "good", Fingerprint: "good"}, issuer.Query{Key: "bad", Fingerprint: "bad"}},
		"the two are swapped":             {issuer.Query{Key: "good", Fingerprint: "bad"}, issuer.Query{Key: "bad", Fingerprint: "good"}},
	} {
		run(t, name, func(r *rig) {
			r.account.Fingerprint = true
			r.restart()
			r.srv.Add(license{Key: "good", Fingerprints: []string{c.good.Fingerprint}})
			r.srv.Add(license{Key: "bad", Fingerprints: []string{c.bad.Fingerprint}, Suspended: true})
			r.query(nil, c.good)
			r.query(verify.ErrSuspended, c.bad)
			r.query(nil, c.good)
		})
	}
	run(t, "a fingerprint is the name of a note", func(r *rig) {
		r.account.Fingerprint = true
		r.restart()
		key := r.srv.Add(license{Fingerprints: []string{"real"}}).Key
		r.query(verify.ErrMachine, issuer.Query{Key: key, Fingerprint: "failed"})
		r.srv.Stop()
		r.query(verify.ErrUnavailable, issuer.Query{Key: key})
		r.query(verify.ErrMachine, issuer.Query{Key: key, Fingerprint: "failed"})
	})
}

func TestQueryAsksAboutItsMachine(t *testing.T) {
	runBoth(t, "where the source does not", func(r *rig) {
		key := r.srv.Add(license{Fingerprints: []string{"real"}}).Key
		on := func(fingerprint string, freshness issuer.Freshness) issuer.Query {
			return issuer.Query{Key: key, Fingerprint: fingerprint, CheckMachine: true, Freshness: freshness}
		}
		r.query(nil, issuer.Query{Key: key, Fingerprint: "not checked"})
		r.query(online.ErrNoRecord, on("real", issuer.CacheOnly))
		r.query(nil, on("real", issuer.IssuerFirst))
		r.query(verify.ErrMachine, on("other", issuer.IssuerFirst))
		for _, unsendable := range []string{"", "\xff", "real\x00", strings.Repeat("x", online.MaxFingerprint+1)} {
			r.query(verify.ErrMachine, on(unsendable, issuer.IssuerFirst))
		}
		r.expectValidations(3)

		r.srv.Stop()
		r.restart()
		r.query(nil, on("real", issuer.IssuerFirst))
		r.query(verify.ErrUnavailable, on("other", issuer.IssuerFirst))
		r.query(nil, issuer.Query{Key: key})
	})
}

func TestBinaryFingerprintIsNoOutage(t *testing.T) {
	run(t, "with require_fingerprint", func(r *rig) {
		r.account.Fingerprint = true
		r.restart()
		r.query(verify.ErrMachine, issuer.Query{Key: "made-up", Fingerprint: "\xff"})
		if r.src.Health().Down {
			r.Error("the issuer is taken to be down")
		}
	})
}
