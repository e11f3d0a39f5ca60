// Package keysattest is a local Keysat server for tests. It answers
// /v1/validate as the real one does, quirks included. Start from [NewServer].
package keysattest

import (
	"cmp"
	"crypto/ed25519"
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"golang.org/x/time/rate"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/verify"
)

// ProductSlug is the slug of every product.
const ProductSlug = "demo"

// A License is a row of the server's database.
type License struct {
	// ID and Key are set by [Server.Add].
	ID, Key string
	// Product defaults to the server's.
	Product string
	// Status is "active", the default, "suspended" or "revoked".
	Status       string
	ExpiresAt    time.Time
	Grace        time.Duration
	Entitlements []string
	Trial        bool
	// MaxMachines is the number of seats, or 0 for any number.
	MaxMachines int
	// Machines are the fingerprints that hold a seat.
	Machines []string

	issuedAt time.Time
}

// A Request is the body of a call to /v1/validate.
type Request struct {
	Key         string  `json:"key"`
	ProductSlug *string `json:"product_slug"`
	Fingerprint *string `json:"fingerprint"`
}

// A Server is safe for concurrent use.
type Server struct {
	URL string
	// PublicKey is in hex.
	PublicKey string
	Product   string
	// Issuer signs the keys.
	Issuer ed25519.PrivateKey

	t      testing.TB
	public verify.PublicKey
	http   *httptest.Server

	mu       sync.Mutex
	licenses map[string]*License
	buckets  map[string]*rate.Limiter
	requests []Request
	override http.Handler
}

// NewServer starts a server on loopback, which ends with the test.
func NewServer(t testing.TB) *Server {
	t.Helper()
	public, private, _ := ed25519.GenerateKey(nil) // the system's randomness does not fail
	s := &Server{
		PublicKey: hex.EncodeToString(public), Product: uuid.NewString(), Issuer: private,
		t: t, licenses: map[string]*License{}, buckets: map[string]*rate.Limiter{},
	}
	var err error
	if s.public, err = verify.ParsePublicKey([]byte(s.PublicKey)); err != nil {
		t.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/validate", s.serveValidate)
	s.http = httptest.NewServer(mux)
	s.URL = s.http.URL
	t.Cleanup(s.Stop)
	return s
}

// Stop closes the server's port.
func (s *Server) Stop() { s.http.Close() }

// Add issues a license. Like Keysat's, its key is bound to no machine.
func (s *Server) Add(l License) License {
	s.t.Helper()
	id := uuid.New()
	l.ID, l.issuedAt = id.String(), time.Now()
	l.Product = cmp.Or(l.Product, s.Product)
	l.Status = cmp.Or(l.Status, "active")
	var err error
	l.Key, err = keysat.Issue(s.Issuer, keysat.Terms{
		ID: id, Product: uuid.MustParse(l.Product), IssuedAt: l.issuedAt,
		ExpiresAt: l.ExpiresAt, Trial: l.Trial, Entitlements: l.Entitlements,
	})
	if err != nil {
		s.t.Fatal(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.licenses[l.ID] = new(l)
	return l
}

// Update changes a license in the database. Its key stays as it is.
func (s *Server) Update(id string, change func(*License)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(s.licenses[id])
}

// Requests returns the calls so far that had a readable body.
func (s *Server) Requests() []Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

// Override has h answer in the server's place, until it is called with nil.
func (s *Server) Override(h http.Handler) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.override = h
}

// Drain empties the rate limit's bucket for key, and so for its whole product.
// The bucket begins to refill after d.
func (s *Server) Drain(key string, d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bucket := newBucket()
	bucket.AllowN(time.Now().Add(d), bucket.Burst())
	s.buckets[bucketName(key, "")] = bucket
}
