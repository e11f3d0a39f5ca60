package online_test

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/source"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestNoTwoPairsOfKeyAndFingerprintShareAVerdict(t *testing.T) {
	for name, c := range map[string]struct{ good, bad source.Query }{
		"each key is its own fingerprint": {source.Query{Key: "good", Fingerprint: "good"}, source.Query{Key: "bad", Fingerprint: "bad"}},
		"the two are swapped":             {source.Query{Key: "good", Fingerprint: "bad"}, source.Query{Key: "bad", Fingerprint: "good"}},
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
		r.query(verify.ErrMachine, source.Query{Key: key, Fingerprint: "failed"})
		r.srv.Stop()
		r.query(verify.ErrUnavailable, source.Query{Key: key})
		r.query(verify.ErrMachine, source.Query{Key: key, Fingerprint: "failed"})
	})
}
