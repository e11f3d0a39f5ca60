// Package keygentest is a local Keygen server for tests. It has the real
// server's Ed25519 signatures, document shapes and quirks at API version 1.8,
// and it can fail in the ways that the real one does.
//
//	srv := keygentest.NewServer(t)
//	lic := srv.Add(keygentest.License{Entitlements: []string{"PRO"}})
//	// Point the gateway at srv.URL, srv.Account, srv.PublicKey and
//	// srv.Product, and send it lic.Key. Then:
//	srv.Suspend(lic.Key)
//	srv.SetFault(keygentest.Hang)
//
// It serves validate-key, a license's entitlements and its usage count. Under
// [testing/synctest], use [NewInMemory] and pass the server as the client's
// [http.RoundTripper].
package keygentest

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
)

// A Server is one Keygen account. Its fields must not be changed, and its
// methods are safe to call while it serves.
type Server struct {
	// URL is the base URL, with no path.
	URL string
	// Account is the account's UUID, and Slug is its other name in URLs.
	Account, Slug string
	// PublicKey is the account's Ed25519 key in hex.
	PublicKey string
	// Product is the UUID of the product that a license has by default.
	Product string
	// Token is an admin token, which may read every license.
	Token string

	t        testing.TB
	key      ed25519.PrivateKey
	lazyKeys lazyKeys
	policy   string
	routes   *http.ServeMux

	mu       sync.Mutex
	licenses map[string]*License // by key
	keys     map[string]string   // by id; the latest key that each has had
	tokens   map[string]string   // to the product that each may read, or "" for all
	calls    Calls
	keyCalls map[string]int
	throttle throttle
	fault    Fault
	latency  time.Duration
	skew     time.Duration
	stopped  bool
	changed  chan struct{}     // closed when fault or stopped changes
	answered map[string]*reply // the last good answer for each target
}

// NewServer starts a server on a loopback port. It ends with the test.
func NewServer(t testing.TB) *Server {
	s := NewInMemory(t)
	listener := httptest.NewServer(http.HandlerFunc(s.serveHTTP))
	s.URL = listener.URL
	t.Cleanup(func() {
		s.Stop()
		listener.Close()
	})
	return s
}

// NewInMemory returns a server that opens no socket and starts no goroutine.
// It can be reached only through [Server.RoundTrip].
func NewInMemory(t testing.TB) *Server {
	key := newKey()
	s := &Server{
		URL:       "https://keygen.test",
		Account:   uuid.NewString(),
		Slug:      "example",
		PublicKey: hex.EncodeToString(key.Public().(ed25519.PublicKey)),
		Product:   uuid.NewString(),
		Token:     newToken("admin"),
		t:         t,
		key:       key,
		lazyKeys:  newLazyKeys(),
		policy:    uuid.NewString(),
		licenses:  map[string]*License{},
		keys:      map[string]string{},
		keyCalls:  map[string]int{},
		changed:   make(chan struct{}),
		answered:  map[string]*reply{},
	}
	s.tokens = map[string]string{s.Token: ""}
	s.routes = s.newRoutes()
	t.Cleanup(s.Stop)
	return s
}

// ProductToken returns a new token that may read only the licenses of product.
func (s *Server) ProductToken(product string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	token := newToken("prod")
	s.tokens[token] = product
	return token
}

// Calls counts requests since the server was made.
type Calls struct {
	// Total is every request that arrived, whatever became of it.
	Total int
	// Validations and Lists are the validate-key and entitlement requests that
	// got a 200 answer, sound or spoiled by a [Fault].
	Validations, Lists int
	// Throttled is the requests that got 429.
	Throttled int
}

// Calls returns the counts so far.
func (s *Server) Calls() Calls {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls
}

// Validations returns the part of [Calls.Validations] that was about key.
func (s *Server) Validations(key string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keyCalls[key]
}

func (s *Server) now() time.Time { return time.Now().Add(s.skew).UTC() }

func newKey() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(random(ed25519.SeedSize)) }

func newToken(kind string) string { return kind + "-" + hex.EncodeToString(random(32)) + "v3" }

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // never fails
	return b
}
