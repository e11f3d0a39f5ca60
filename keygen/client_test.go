package keygen_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

type transport func(*http.Request) (*http.Response, error)

func (f transport) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func config(t *testing.T, srv *keygentest.Server, via http.RoundTripper) keygen.Config {
	t.Helper()
	key, err := verify.ParsePublicKey([]byte(srv.PublicKey))
	if err != nil {
		t.Fatal(err)
	}
	return keygen.Config{URL: srv.URL, Account: srv.Slug, PublicKeys: []verify.PublicKey{key}, Token: srv.Token, Transport: via}
}

func client(t *testing.T, config keygen.Config) *keygen.Client {
	t.Helper()
	c, err := keygen.NewClient(config)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestOverLoopback(t *testing.T) {
	srv := keygentest.NewServer(t)
	lic := srv.Add(keygentest.License{Key: `a "key" <é>`, Entitlements: []string{"A", "B"}, Expiry: time.Now().Add(time.Hour).Truncate(time.Second)})
	c := client(t, config(t, srv, nil))
	srv.Stop()
	if _, err := c.Validate(t.Context(), lic.Key, keygen.Scope{}); !errors.Is(err, verify.ErrUnavailable) {
		t.Errorf("stopped: got %v", err)
	}
	srv.Start()
	v, err := c.Validate(t.Context(), lic.Key, keygen.Scope{Product: srv.Product, Entitlements: []string{"B"}})
	if err != nil {
		t.Fatal(err)
	}
	if got := v.License; v.Err() != nil || got.ID != lic.ID || got.Product != srv.Product || !got.ExpiresAt.Equal(lic.Expiry) || got.Entitlements.String() != "B" {
		t.Errorf("got %+v, %v", got, v.Err())
	}
	if _, err := c.ReadValidation(lic.Key, v.Signed); err != nil {
		t.Errorf("read again: %v", err)
	}
	if _, err := c.ReadValidation("another", v.Signed); !errors.Is(err, verify.ErrUnavailable) {
		t.Errorf("read as another key's: got %v", err)
	}
}

func TestValidationRequest(t *testing.T) {
	srv := keygentest.NewInMemory(t)
	lic := srv.Add(keygentest.License{})
	cfg := config(t, srv, transport(func(r *http.Request) (*http.Response, error) {
		if h := r.Header; h.Get("Keygen-Version") != "1.8" || !strings.HasPrefix(h.Get("User-Agent"), "Tollgate/") || h.Get("Authorization") != "" {
			t.Errorf("headers: %v", h)
		}
		if want := "https://licenses.test:8443/v1/accounts/example/licenses/actions/validate-key"; r.URL.String() != want {
			t.Errorf("got %s, want %s", r.URL, want)
		}
		return srv.RoundTrip(r)
	}))
	cfg.URL = "https://Licenses.test:8443/v1/"
	if v, err := client(t, cfg).Validate(t.Context(), lic.Key, keygen.Scope{Entitlements: []string{}}); err != nil || !v.Valid {
		t.Errorf("got %+v, %v", v, err)
	}
}

func TestWhatCountsAsAnAnswer(t *testing.T) {
	type setup func(*keygentest.Server) http.RoundTripper
	fault := func(f keygentest.Fault) setup {
		return func(s *keygentest.Server) http.RoundTripper { s.SetFault(f); return s }
	}
	skew := func(d time.Duration) setup {
		return func(s *keygentest.Server) http.RoundTripper { s.SetClockSkew(d); return s }
	}
	// asking has the server answer, and sign, a question other than ours.
	asking := func(pattern, instead string) setup {
		return func(s *keygentest.Server) http.RoundTripper {
			return transport(func(r *http.Request) (*http.Response, error) {
				body, _ := io.ReadAll(r.Body)
				r.Body = io.NopCloser(bytes.NewReader(regexp.MustCompile(pattern).ReplaceAll(body, []byte(instead))))
				return s.RoundTrip(r)
			})
		}
	}
	editing := func(edit func(*http.Response)) setup {
		return func(s *keygentest.Server) http.RoundTripper {
			return transport(func(r *http.Request) (*http.Response, error) {
				resp, err := s.RoundTrip(r)
				edit(resp)
				return resp, err
			})
		}
	}
	untrusted := &keygen.Error{Status: 200}
	for name, c := range map[string]struct {
		setup setup
		want  *keygen.Error
	}{
		"5 minutes old":   {skew(-5 * time.Minute), nil},
		"60 s ahead":      {skew(time.Minute), nil},
		"Date rewritten":  {editing(func(r *http.Response) { r.Header.Set("Date", "soon") }), nil},
		"no Keygen-Date":  {editing(func(r *http.Response) { r.Header.Del("Keygen-Date") }), nil},
		"too old":         {skew(-5*time.Minute - time.Second), untrusted},
		"too far ahead":   {skew(61 * time.Second), untrusted},
		"stale":           {fault(keygentest.StaleDate), untrusted},
		"unsigned":        {fault(keygentest.Unsigned), untrusted},
		"wrong signature": {fault(keygentest.WrongSignature), untrusted},
		"tampered":        {fault(keygentest.Tampered), untrusted},
		"replayed":        {fault(keygentest.Replay), untrusted},
		"wrong digest":    {editing(func(r *http.Response) { r.Header.Set("Keygen-Digest", "sha-256=") }), untrusted},
		"too large":       {editing(func(r *http.Response) { r.Body = io.NopCloser(bytes.NewReader(make([]byte, 2<<20))) }), untrusted},
		"another key":     {asking("CANARY", "OTHER"), untrusted},
		"another scope":   {asking("PRO", "FREE"), untrusted},
		"another nonce":   {asking(`"nonce":\d+`, `"nonce":0`), untrusted},
		"redirect":        {editing(func(r *http.Response) { r.StatusCode = 307; r.Header.Set("Location", "/v1") }), &keygen.Error{Status: 307}},
		"hang":            {fault(keygentest.Hang), &keygen.Error{}},
		"503":             {fault(keygentest.ServerError), &keygen.Error{Status: 503}},
		"429":             {fault(keygentest.RateLimited), &keygen.Error{Status: 429, RetryAfter: 30 * time.Second}},
		"402":             {fault(keygentest.QuotaSpent), &keygen.Error{Status: 402, RetryAfter: time.Minute}},
		"Retry-After of a year": {
			editing(func(r *http.Response) { r.StatusCode = 429; r.Header.Set("Retry-After", "31536000") }),
			&keygen.Error{Status: 429, RetryAfter: time.Hour},
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				srv := keygentest.NewInMemory(t)
				srv.Add(keygentest.License{Key: "CANARY", Entitlements: []string{"PRO", "FREE"}})
				srv.Add(keygentest.License{Key: "OTHER", Entitlements: []string{"PRO"}})
				validate := func(via http.RoundTripper) error {
					_, err := client(t, config(t, srv, via)).Validate(context.Background(), "CANARY", keygen.Scope{Entitlements: []string{"PRO"}})
					return err
				}
				err := errors.Join(validate(srv), validate(c.setup(srv)))
				if c.want == nil {
					if err != nil {
						t.Fatal(err)
					}
					return
				}
				got, ok := errors.AsType[*keygen.Error](err)
				if !ok || got.Status != c.want.Status || got.RetryAfter != c.want.RetryAfter {
					t.Fatalf("got %#v, want %#v", got, c.want)
				}
				if !errors.Is(err, verify.ErrUnavailable) || errors.Is(err, verify.ErrRefused) || strings.Contains(err.Error(), "CANARY") {
					t.Errorf("the error blames or quotes the key: %v", err)
				}
			})
		})
	}
}

func TestEntitlementPages(t *testing.T) {
	srv := keygentest.NewInMemory(t)
	var codes []string
	for i := range 150 {
		codes = append(codes, fmt.Sprint("E", i))
	}
	lic, other := srv.Add(keygentest.License{Entitlements: codes}), srv.Add(keygentest.License{})
	cfg := config(t, srv, srv)
	c := client(t, cfg)
	first, err1 := c.Entitlements(t.Context(), lic.ID, 1)
	second, err2 := c.Entitlements(t.Context(), lic.ID, 2)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	if !first.More || second.More || !slices.Equal(slices.Concat(first.Codes, second.Codes), codes) {
		t.Errorf("got %v and %v", first.Codes, second.Codes)
	}
	for _, place := range []struct {
		id   string
		page int
		ok   bool
	}{{lic.ID, 2, true}, {lic.ID, 1, false}, {other.ID, 2, false}, {"../x", 2, false}} {
		if _, err := c.ReadEntitlements(place.id, place.page, second.Signed); (err == nil) != place.ok {
			t.Errorf("the second page read as %+v: got %v", place, err)
		}
	}
	if _, err := c.Entitlements(t.Context(), lic.ID, 101); err == nil || srv.Calls().Lists != 2 {
		t.Errorf("a page past the limit was asked for: %v", err)
	}
	cfg.Token = "wrong"
	_, err := client(t, cfg).Entitlements(t.Context(), lic.ID, 1)
	if e, ok := errors.AsType[*keygen.Error](err); !ok || e.Code != "TOKEN_INVALID" {
		t.Errorf("wrong token: got %v", err)
	}
}

func TestBadConfig(t *testing.T) {
	for name, edit := range map[string]func(*keygen.Config){
		"no scheme":       func(c *keygen.Config) { c.URL = "keygen.test" },
		"credentials":     func(c *keygen.Config) { c.URL = "https://a:b@keygen.test" },
		"query":           func(c *keygen.Config) { c.URL += "?a" },
		"no account":      func(c *keygen.Config) { c.Account = "" },
		"path in account": func(c *keygen.Config) { c.Account = "a/b" },
		"no key":          func(c *keygen.Config) { c.PublicKeys = nil },
		"broken token":    func(c *keygen.Config) { c.Token = "admin-\nabc" },
	} {
		cfg := config(t, keygentest.NewInMemory(t), nil)
		edit(&cfg)
		if _, err := keygen.NewClient(cfg); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}
