package bridge

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/util/openapitest"
	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// answers is a Decider with a fixed answer for each key.
type answers map[string]gate.Answer

func (a answers) Ask(_ context.Context, q gate.Question) gate.Answer {
	answer := a[q.Key]
	if answer.Denial != nil && answer.Denial.Code == denial.RateLimited && !q.Charge {
		return a["plain"]
	}
	answer.CalledIssuer = q.Freshness == issuer.IssuerFirst
	return answer
}

func down(cause error) gate.Answer { return gate.Answer{Denial: denial.Unavailable("down", cause)} }

var decider = answers{
	"plain": {License: &verify.License{}},
	"full": {Month: new(int64(1)), Remaining: new(int64(7)), License: &verify.License{
		ExpiresAt: time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC),
		Keygen:    &verify.KeygenDetails{Code: "VALID", Uses: 2, MaxUses: new(int64(10))},
	}},
	"":        {Denial: denial.New(denial.MissingLicense, "no")},
	"revoked": {Denial: denial.ForKey(verify.ErrRevoked)},
	"spent":   {Denial: denial.New(denial.UsageLimitExceeded, "no")},
	"killed":  {Denial: denial.New(denial.Lockdown, "no")},
	"hasty":   {Denial: denial.New(denial.RateLimited, "no")},
	"config":  down(nil), "store": down(gate.ErrStore), "unsigned": down(keygen.ErrUnsigned), "forged": down(keygen.ErrBadSignature),
	"digest": down(keygen.ErrDigest), "old": down(keygen.ErrTooOld), "ahead": down(keygen.ErrFromFuture), "other": down(errors.New("other")),
}

func newBridge(t testing.TB, decider Decider, rate int64) *Bridge {
	b, err := New(Config{Token: "secret", Rate: rate, Profiles: map[string]Profile{"p": {decider, []string{"PRO"}}}})
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// send makes a sound request, and then applies headers as pairs of name and value.
func send(b *Bridge, method, path, body string, headers ...string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder()
	for pair := range slices.Chunk(append([]string{"Content-Type", "application/json", TokenHeader, "secret"}, headers...), 2) {
		r.Header.Set(pair[0], pair[1])
	}
	b.Serve(w, r)
	return w
}

func about(key string) string { return `{"profileId":"p","licenseKey":"` + key + `"}` }

func TestBodies(t *testing.T) {
	decider := maps.Clone(decider)
	decider["stale"], decider["new"] = down(online.ErrRecordTooOld), down(online.ErrNoRecord)
	const denied = `200 {"valid":false,"fromCache":%t,"stateCode":"%s","expiresAt":null,"entitlements":[],"usage":null}`
	for _, c := range [][3]string{
		{"validate-key", "full", `200 {"valid":true,"fromCache":false,"stateCode":"VALID","expiresAt":"2027-01-01T00:00:00+00:00","entitlements":["PRO"],` +
			`"usage":{"maxUses":10,"currentUses":2,"remaining":7,"localUses":1}}`},
		{"validate-key", "revoked", fmt.Sprintf(denied, false, "INVALID_LICENSE")},
		{"validate-key", "store", fmt.Sprintf(denied, false, "CACHE_IO_ERROR")},
		{"check-access", "", fmt.Sprintf(denied, true, "MISSING_LICENSE")},
		{"check-access", "new", fmt.Sprintf(denied, true, "INVALID_LICENSE")},
		{"check-access", "stale", fmt.Sprintf(denied, true, "CACHE_EXPIRED")},
		{"check-access", "config", fmt.Sprintf(denied, true, "CONFIG_ERROR")},
		{"record-use", "full", `200 {"recorded":true,"remaining":7,"localUses":1}`},
		{"record-use", "spent", `429 {"error":"no","code":"USAGE_LIMIT_EXCEEDED"}`},
	} {
		w := send(newBridge(t, decider, 0), "POST", "/v1/"+c[0], about(c[1]))
		if got := fmt.Sprint(w.Code, " ", strings.TrimSpace(w.Body.String())); got != c[2] {
			t.Errorf("%s %q:\n got %s\nwant %s", c[0], c[1], got, c[2])
		}
	}
}

func TestOpenAPIIsTrue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		open, spent := newBridge(t, decider, 0), newBridge(t, decider, 1)
		for range burstSeconds {
			send(spent, "GET", "/v1/health", "")
		}
		d, err := openapitest.Parse(send(open, "GET", specPath, "").Body.Bytes())
		if err := errors.Join(err, d.CheckRequest("POST /v1/validate-key", []byte(about("k")))); err != nil {
			t.Fatal(err)
		}
		for path, route := range routes {
			m := route.method
			replies := []*httptest.ResponseRecorder{
				send(spent, m, path, about("plain")), send(open, m, path, about("plain"), TokenHeader, "wrong"),
				send(open, m, path, "{"), send(open, m, path, "{}"), send(open, m, path, strings.Repeat(" ", maxBody+1)),
				send(open, m, path, about("plain"), "Content-Type", "text/plain"), send(open, m, path, `{"profileId":"x","licenseKey":"k"}`),
			}
			for key := range decider {
				replies = append(replies, send(open, m, path, about(key)))
			}
			for _, w := range replies {
				if err := d.CheckReply(m+" "+path, w); err != nil {
					t.Error(err)
				}
			}
		}
		if unseen := d.Unseen(); unseen != nil {
			t.Errorf("described and never given: %q", unseen)
		}
	})
}

func TestRateLimitComesFirstAndIgnoresHeaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBridge(t, decider, 2)
		unauthorized := func() (n int) {
			for i := range 20 {
				if send(b, "GET", "/v1/health", "", TokenHeader, "", "X-Forwarded-For", fmt.Sprint("192.0.2.", i)).Code == http.StatusUnauthorized {
					n++
				}
			}
			return n
		}
		for second, want := range []int{6, 2, 2, 2, 2, 2, 2, 2} {
			if got := unauthorized(); got != want {
				t.Errorf("second %d: %d got past the limit, want %d", second, got, want)
			}
			time.Sleep(time.Second)
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add(about("full"))
	f.Add(`{"profileId":null,"licenseKey":1}`)
	b := newBridge(f, refuser{}, 0)
	f.Fuzz(func(t *testing.T, body string) {
		if w := send(b, "POST", "/v1/validate-key", body); w.Code >= 500 || !json.Valid(w.Body.Bytes()) {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	})
}

type refuser struct{}

func (refuser) Ask(context.Context, gate.Question) gate.Answer { return decider["revoked"] }
