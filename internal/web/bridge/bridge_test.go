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
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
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

// A node is any part of the OpenAPI file that describes a reply.
type node struct {
	Ref        string `json:"$ref"`
	Type       json.RawMessage
	Enum       []string
	Required   []string
	Properties map[string]node
	Items      *node
	AllOf      []node
	Content    map[string]struct{ Schema node }
}

type document struct {
	Paths      map[string]map[string]struct{ Responses map[string]node }
	Components struct{ Responses, Schemas map[string]node }
}

func (d *document) follow(n node) node {
	if name, ok := strings.CutPrefix(n.Ref, "#/components/schemas/"); ok {
		return d.Components.Schemas[name]
	} else if name, ok := strings.CutPrefix(n.Ref, "#/components/responses/"); ok {
		return d.Components.Responses[name]
	}
	return n
}

// check is stricter than JSON Schema: an object has no member beyond those described.
func (d *document) check(n node, raw json.RawMessage) (err error) {
	n = d.follow(n)
	for _, part := range n.AllOf {
		err = errors.Join(err, d.check(part, raw))
	}
	kind, ok := map[byte]string{'{': "object", '[': "array", '"': "string", 't': "boolean", 'f': "boolean", 'n': "null"}[raw[0]]
	if !ok {
		kind = "integer"
	}
	if n.Type != nil && !strings.Contains(string(n.Type), kind) || n.Enum != nil && !slices.Contains(n.Enum, strings.Trim(string(raw), `"`)) {
		return fmt.Errorf("%s is not %s %v", raw, n.Type, n.Enum)
	}
	var items []json.RawMessage
	if json.Unmarshal(raw, &items) == nil {
		for _, item := range items {
			err = errors.Join(err, d.check(*n.Items, item))
		}
	}
	var members map[string]json.RawMessage
	if kind != "object" || json.Unmarshal(raw, &members) != nil {
		return err
	}
	for _, name := range n.Required {
		if members[name] == nil {
			err = errors.Join(err, errors.New(name+" is missing"))
		}
	}
	for name, value := range members {
		if member, ok := n.Properties[name]; ok {
			err = errors.Join(err, d.check(member, value))
		} else if n.Required != nil {
			err = errors.Join(err, errors.New(name+" is not described"))
		}
	}
	return err
}

func TestOpenAPIIsTrue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		open, spent := newBridge(t, decider, 0), newBridge(t, decider, 1)
		for range burstSeconds {
			send(spent, "GET", "/v1/health", "")
		}
		var d document
		if err := errors.Join(json.Unmarshal(send(open, "GET", specPath, "").Body.Bytes(), &d), d.check(node{Ref: "#/components/schemas/Request"}, []byte(about("k")))); err != nil {
			t.Fatal(err)
		}
		if len(d.Paths) != len(routes) {
			t.Errorf("%d paths are described and %d served", len(d.Paths), len(routes))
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
			described := d.Paths[path][strings.ToLower(m)].Responses
			unseen := maps.Clone(described)
			for _, w := range replies {
				status := strconv.Itoa(w.Code)
				delete(unseen, status)
				if content, ok := d.follow(described[status]).Content[w.Header().Get("Content-Type")]; !ok {
					t.Errorf("%s: %s is not described", path, status)
				} else if err := d.check(content.Schema, w.Body.Bytes()); err != nil {
					t.Errorf("%s: %s: %v", path, status, err)
				}
			}
			for status := range unseen {
				t.Errorf("%s: %s is described and never given", path, status)
			}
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
