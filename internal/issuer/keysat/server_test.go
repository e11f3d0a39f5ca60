package keysat_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/verify"
)

type rig struct {
	*keysattest.Server
	issuer  *keysat.Server
	keys    []verify.PublicKey
	outcome callcap.Outcome
}

func newRig(t testing.TB) *rig {
	r := &rig{Server: keysattest.NewServer(t)}
	key, err := verify.ParsePublicKey([]byte(r.PublicKey))
	if err != nil {
		t.Fatal(err)
	}
	r.keys = []verify.PublicKey{key}
	if r.issuer, err = keysat.NewServer(r.URL, r.keys); err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) ask(key, fingerprint string) (*online.Answer, error) {
	return r.issuer.Ask(func(do func(context.Context) (callcap.Outcome, error)) (err error) {
		r.outcome, err = do(context.Background())
		return err
	}, online.Question{Key: key, Fingerprint: fingerprint, Renew: true})
}

func TestServerURL(t *testing.T) {
	for base, want := range map[string]string{
		"https://Shop.example/":              "https://shop.example",
		"https://shop.example/a/v1/":         "https://shop.example/a",
		"https://shop.example/v1/validate":   "https://shop.example",
		"http://localhost:8080":              "http://localhost:8080",
		"http://[::1]:8080":                  "http://[::1]:8080",
		"http://shop.example":                "",
		"http://localhost.example":           "",
		"http://192.0.2.1":                   "",
		"shop.example":                       "",
		"https://user:CANARY@shop.example":   "",
		"https://shop.example/?token=CANARY": "",
	} {
		s, err := keysat.NewServer(base, nil)
		if err != nil && (want != "" || strings.Contains(err.Error(), "CANARY")) || err == nil && s.Name() != want {
			t.Errorf("%s: got %v, %v; want %q", base, s, err, want)
		}
	}
}

func TestServerVerdicts(t *testing.T) {
	past, future := time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	type row = keysattest.License
	for name, c := range map[string]struct {
		now     row
		refusal error
		ends    time.Time
	}{
		"made perpetual": {now: row{Entitlements: []string{"pro"}}},
		"extended":       {now: row{ExpiresAt: future, Grace: time.Hour, Trial: true}, ends: future},
		"in grace":       {now: row{ExpiresAt: past, Grace: 2 * time.Hour}, ends: past.Add(2 * time.Hour)},
		"past grace":     {now: row{ExpiresAt: past, Grace: time.Minute}, refusal: verify.ErrExpired},
		"revoked":        {now: row{Status: "revoked"}, refusal: verify.ErrRevoked},
		"suspended":      {now: row{Status: "suspended"}, refusal: verify.ErrSuspended},
		"odd state":      {now: row{Status: "pending"}, refusal: verify.ErrRefused},
		"seat taken":     {now: row{MaxMachines: 1, Machines: []string{"b"}}, refusal: verify.ErrMachine},
		"seats taken":    {now: row{MaxMachines: 2, Machines: []string{"b", "c"}}, refusal: verify.ErrMachine},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			lic := r.Add(row{ExpiresAt: past, Entitlements: []string{"basic"}})
			r.Update(lic.ID, func(l *row) {
				if c.now.ID, c.now.Product = l.ID, l.Product; c.now.Status == "" {
					c.now.Status = l.Status
				}
				*l = c.now
			})
			asked, err := r.ask(lic.Key, "a")
			if err != nil {
				t.Fatal(err)
			}
			opened, err := r.issuer.Open(lic.Key, asked.Record)
			if err != nil || !opened.At.Equal(asked.At) {
				t.Fatalf("opened %v, %v", opened, err)
			}
			for _, a := range []*online.Answer{asked, opened} {
				l := a.License
				if !errors.Is(a.Refusal, c.refusal) || (l == nil) != (c.refusal != nil) {
					t.Fatalf("got %v, %v", l, a.Refusal)
				}
				if l != nil && (l.ID != lic.ID || !l.ExpiresAt.Equal(c.ends) || l.Trial != c.now.Trial || !slices.Equal(l.Entitlements.List(), c.now.Entitlements)) {
					t.Errorf("got %+v", l)
				}
			}
		})
	}
}

func TestWhatIsNoVerdict(t *testing.T) {
	r := newRig(t)
	lic := r.Add(keysattest.License{})
	approval := func(id, product, more string) string {
		return fmt.Sprintf(`{"ok":true,"status":"active","license_id":%q,"product_id":%q%s}`, id, product, more)
	}
	good := func(more string) string { return approval(lic.ID, lic.Product, more) }
	for _, c := range []struct {
		status     int
		body, says string
		pause      bool
	}{
		{200, `{"ok":false,"reason":"rate_limited"}`, "rate_limited", true},
		{429, "", "429", true},
		{500, `{"ok":false,"error":"db","message":"` + lic.Key + `"}`, "500", false},
		{307, good(""), "redirects", false},
		{200, good("") + strings.Repeat(" ", 1<<20), "larger", false},
		{200, "<html>", "not a Keysat verdict", false},
		{200, `{}`, "not a Keysat verdict", false},
		{200, `{"ok":false}`, "not a Keysat verdict", false},
		{200, good(`,"reason":"revoked"`), "not a Keysat verdict", false},
		{200, good(`,"status":"revoked"`), "not a Keysat verdict", false},
		{200, good(`,"in_grace_period":true`), "not a Keysat verdict", false},
		{200, good(`,"expires_at":"0001-01-01T00:00:00Z"`), "not a Keysat verdict", false},
		{200, good(`,"expires_at":"` + lic.Key + `"`), "not a Keysat verdict", false},
		{200, `{"ok":true,"status":"active"}`, "does not name", false},
		{200, approval(uuid.NewString(), lic.Product, ""), "does not name", false},
		{200, approval(lic.ID, uuid.NewString(), ""), "does not name", false},
		{200, `{"ok":false,"reason":"expired","license_id":"x"}`, "does not name", false},
	} {
		r.Override(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/v1/validate")
			w.WriteHeader(c.status)
			_, _ = w.Write([]byte(c.body))
		}))
		before := len(r.Requests())
		a, err := r.ask(lic.Key, "")
		if a != nil || err == nil || errors.Is(err, verify.ErrRefused) || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), "LIC1") {
			t.Errorf("%d %.200s: got %v, %v", c.status, c.body, a, err)
		}
		if calls := len(r.Requests()) - before; calls != 1 || c.pause != (r.outcome.RetryAfter > 0) {
			t.Errorf("%d %.200s: %d calls, and %+v", c.status, c.body, calls, r.outcome)
		}
	}
}

const storedApproval = `{"format":1,"at":"2026-01-02T03:04:05Z","verdict":{"ok":true,"status":"active",
"license_id":"%s","product_id":"%s","expires_at":"2026-01-01T00:00:00Z",
"in_grace_period":true,"grace_until":"2026-01-08T00:00:00Z","entitlements":["pro"],"is_trial":true}}`

func TestStoredFormat(t *testing.T) {
	r := newRig(t)
	lic := r.Add(keysattest.License{})
	record := fmt.Sprintf(storedApproval, lic.ID, lic.Product)
	a, err := r.issuer.Open(lic.Key, []byte(record))
	if err != nil || a.At.Day() != 2 || a.License.ExpiresAt.Day() != 8 || !a.License.Trial || !a.License.Entitlements.Has("pro") {
		t.Fatalf("got %+v, %v", a, err)
	}
	if _, err := r.issuer.Open(r.Add(keysattest.License{}).Key, []byte(record)); err == nil {
		t.Error("the record serves another license")
	}
	newer := strings.Replace(record, `"format":1`, `"format":2`, 1)
	if _, err := r.issuer.Open(lic.Key, []byte(newer)); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("a newer record: %v", err)
	}
}

func FuzzOpen(f *testing.F) {
	r := newRig(f)
	lic := r.Add(keysattest.License{})
	f.Add(fmt.Appendf(nil, storedApproval, lic.ID, lic.Product))
	f.Add([]byte(`{"format":1,"at":"2026-01-02T03:04:05Z","verdict":{"ok":false,"reason":"expired"}}`))
	f.Fuzz(func(t *testing.T, record []byte) {
		a, err := r.issuer.Open(lic.Key, record)
		if err == nil && ((a.License == nil) == (a.Refusal == nil) || a.License != nil && a.License.ID != lic.ID) {
			t.Errorf("got %+v", a)
		}
	})
}
