package biscuit

import (
	"crypto/ed25519"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/verify"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var signer = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// A host is known by its secret.
type host string

func (h host) Secret() []byte      { return []byte(h) }
func (host) Locks() store.Locks    { return nil }
func (host) IsRevoked(string) bool { return false }

// hosted is a source with its host.
type hosted struct {
	*Source
	host host
}

func newSource(t testing.TB, h host, receipts bool) hosted {
	memory := must(issuer.NewMemory(1 << 20))
	t.Cleanup(memory.Close)
	return hosted{NewSource(Config{
		PublicKeys: []verify.PublicKey{must(verify.NewPublicKey(signer.Public()))}, Receipts: receipts, Rotation: 5 * time.Minute,
		Policy: must(capability.ParsePolicy(`allow if operation("GET", "/search")`, `allow if operation("GET", "/charge"), prior_event("GET /search", $id, $at)`)),
	}, memory), h}
}

func request(path string) *http.Request {
	r := httptest.NewRequest(http.MethodGet, path, nil)
	r.Header.Set("X-Correlation-Id", "6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41")
	return r
}

// call returns the new receipt, or the code of the denial.
func call(s hosted, token string, r *http.Request, receipts ...string) (string, denial.Code) {
	tokens := &issuer.TokenState{Header: http.Header{"X-Vac-Receipt": receipts}}
	g, err := s.Authorize(&issuer.Query{Key: token, Digest: cache.Sum(token), Now: time.Now()}, issuer.AuthRequest{Request: r, Tokens: tokens, Host: s.host})
	if err == nil {
		err = g.Commit(http.StatusOK)
	}
	if err != nil {
		return "", denial.ForKey(err).Code
	}
	return tokens.Receipt, ""
}

func TestReceiptsLastThroughRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		token := must(capability.Mint(signer, capability.Grant{}))
		time.Sleep(299 * time.Second) // a second before the key changes
		receipt, _ := call(newSource(t, "one", true), token, request("/search"))
		node := newSource(t, "one", true)
		expect := func(when string, s hosted, path string, want denial.Code) {
			if _, got := call(s, token, request(path), receipt); got != want {
				t.Errorf("%s, %s: got %q, want %q", when, path, got, want)
			}
		}
		expect("with another secret", newSource(t, "two", true), "/charge", denial.PolicyViolation)
		time.Sleep(330 * time.Second)
		expect("in its last second", node, "/charge", "")
		for range 2 {
			time.Sleep(time.Second)
			expect("once stale", node, "/charge", denial.ReceiptExpired)
			expect("once stale", node, "/search", "")
			time.Sleep(time.Hour)
		}
	})
}

func BenchmarkCachedToken(b *testing.B) {
	token := must(capability.Mint(signer, capability.Grant{Entitlements: []string{"a", "b"}, ExpiresAt: time.Now().Add(time.Hour), Operations: []string{"GET /*"}}))
	receipt, _ := call(newSource(b, "one", true), token, request("/search"))
	for name, path := range map[string]string{"policy": "/search", "receipts": "/charge"} {
		b.Run(name, func(b *testing.B) {
			s, r := newSource(b, "one", name == "receipts"), request(path)
			for b.Loop() {
				if _, code := call(s, token, r, receipt); code != "" {
					b.Fatal(code)
				}
			}
		})
	}
}
