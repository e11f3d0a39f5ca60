package keysat_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/verify"
)

// approver stands for the server's source, and keeps the last query.
type approver struct {
	issuer.Source
	last    *issuer.Query
	license verify.License
}

func (a *approver) Resolve(_ context.Context, q *issuer.Query) (*verify.License, error) {
	a.last, q.CalledIssuer = q, true
	return &a.license, nil
}

func TestWhatReachesTheServer(t *testing.T) {
	r, server := newRig(t), new(approver)
	memory, err := issuer.NewMemory(1 << 20)
	if err != nil {
		t.Fatal(err)
	}
	config := keysat.Config{PublicKeys: r.keys, Products: []string{r.Product}}
	config.RequireFingerprint = true
	s := keysat.NewOnlineSource(config, memory, server)
	key := r.Add(keysattest.License{}).Key
	bound, err := keysat.Issue(r.Issuer, keysat.Terms{Product: uuid.MustParse(r.Product), Fingerprint: "a"})
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		key, fingerprint string
		want             error
	}{
		"cut short":        {key[:100], "a", verify.ErrMalformed},
		"forged":           {newRig(t).Add(keysattest.License{}).Key, "a", verify.ErrSignature},
		"other product":    {r.Add(keysattest.License{Product: uuid.NewString()}).Key, "a", verify.ErrProduct},
		"other machine":    {bound, "b", verify.ErrMachine},
		"no fingerprint":   {key, "", verify.ErrMachine},
		"long fingerprint": {key, strings.Repeat("a", online.MaxFingerprint+1), verify.ErrMachine},
		"not UTF-8":        {key, "\xff", verify.ErrMachine},
	} {
		_, err := s.Resolve(t.Context(), &issuer.Query{Key: c.key, Digest: cache.Sum(c.key), Fingerprint: c.fingerprint})
		if !errors.Is(err, c.want) || server.last != nil {
			t.Fatalf("%s: got %v, and asked about %v", name, err, server.last)
		}
	}
	for _, spelling := range []string{"LIC1-" + strings.ToLower(key[5:]), " " + key[:40] + "\r\n\t" + key[40:], key} {
		q := &issuer.Query{Key: spelling, Digest: cache.Sum(spelling), Fingerprint: "a"}
		_, err := s.Resolve(t.Context(), q)
		if err != nil || server.last.Key != key || server.last.Digest != cache.Sum(key) || q.Key != spelling || !q.CalledIssuer {
			t.Errorf("%q was not asked about as issued: %v", spelling, err)
		}
	}
	q := &issuer.Query{Key: key, Digest: cache.Sum(key), Fingerprint: "a"}
	// The least counts, since the race detector empties the cache's pools at random.
	var allocations []float64
	for range 100 {
		allocations = append(allocations, testing.AllocsPerRun(1, func() { _, _ = s.Resolve(t.Context(), q) }))
	}
	if n := slices.Min(allocations); n != 0 {
		t.Errorf("a cached key takes %v allocations", n)
	}
}
