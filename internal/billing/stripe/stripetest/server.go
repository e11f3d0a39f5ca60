// Package stripetest runs a stateful Stripe on loopback. It shares no type with
// the client that it checks, and every URL that it hands out is its own.
//
// Start from [New]:
//
//	fake := stripetest.New(t, stripetest.Options{})
//	fake.AddPrice(stripetest.Price{ID: "price_pro", Amount: 2000, Interval: stripetest.Month})
//	// Give the gateway fake.URL, fake.Key and stripetest.Secret.
//	fake.AddEndpoint(stripetest.Endpoint{URL: gateway + "/stripe"})
//	checkout := fake.Checkout(stripetest.Order{Price: "price_pro", Email: "ada@example.com"})
//	fake.MustDeliver()
//	checkout.Subscription().FailPayments()
//	fake.Advance(32 * stripetest.Day)
//
// Webhooks wait until the test delivers them. Every method is safe for concurrent
// use. One that is asked for what Stripe would not do fails the test at once.
package stripetest

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http/httptest"
	"sync"
	"testing"
	"time"
)

const (
	// Version is the only Stripe-Version that the server accepts.
	Version = "2026-08-26.dahlia"
	// Secret signs the webhooks of an endpoint that names no other.
	Secret = "whsec_stripetestSigningSecret0123456789"
)

// Options are the settings of an account. The zero value is a sandbox on real time.
type Options struct {
	// Live makes the key, the objects and the events those of live mode.
	Live bool
	// Start stops the clock at this time, as [Server.SetTime] does.
	Start time.Time
	// FinalizeAfter is how long a renewal's invoice stays a draft. Default: 1 hour.
	FinalizeAfter time.Duration
}

// A Server is one Stripe account in one mode.
type Server struct {
	// URL is the base address of the API.
	URL string
	// Key is the only API key that the server accepts.
	Key string

	t       testing.TB
	options Options
	clock   clock
	closing chan struct{}

	mu     sync.Mutex
	now    time.Time // of the operation or timer that holds mu
	timers []timer
	serial int
	byID   map[string]resource

	afterRetries  string
	prices        []*price
	checkouts     []*Checkout
	subscriptions []*Subscription
	payments      []*Payment
	disputes      []*Dispute

	meters       []*meter
	meterEvents  []MeterEvent
	identifiers  map[string]time.Time
	meterFailure string
	metering     map[string]bool // customers and meters with a call in flight

	events    []*Event
	silent    bool
	endpoints []*Endpoint
	queue     []*delivery

	requests []Request
	outcomes map[string]*outcome // by Idempotency-Key
	faults   func(Request) Fault
	healed   chan struct{}
	holds    []*Hold
}

// New starts a server, which stops when the test ends.
func New(t testing.TB, options Options) *Server {
	t.Helper()
	if options.FinalizeAfter == 0 {
		options.FinalizeAfter = time.Hour
	}
	s := &Server{
		t:            t,
		options:      options,
		closing:      make(chan struct{}),
		byID:         map[string]resource{},
		afterRetries: Unpaid,
		identifiers:  map[string]time.Time{},
		metering:     map[string]bool{},
		outcomes:     map[string]*outcome{},
		healed:       make(chan struct{}),
	}
	s.Key = "sk_" + s.mode() + "_stripetestKey0123456789"
	s.clock.stopped = options.Start
	server := httptest.NewServer(s.routes())
	s.URL = server.URL
	t.Cleanup(func() {
		close(s.closing)
		server.Close()
	})
	return s
}

func (s *Server) mode() string {
	if s.options.Live {
		return "live"
	}
	return "test"
}

// lock takes the server's lock and runs what has fallen due. It returns the unlock.
func (s *Server) lock() func() {
	s.mu.Lock()
	s.runTimers(s.Now().Truncate(time.Second))
	return s.mu.Unlock
}

// newID returns an id that is the same in each run of a test, and sorts in no useful order.
func (s *Server) newID(prefix string) string {
	s.serial++
	sum := sha256.Sum256(fmt.Append(nil, s.mode(), s.serial))
	if prefix == "cs" {
		return "cs_" + s.mode() + "_a1" + hex.EncodeToString(sum[:28])
	}
	return prefix + "_" + hex.EncodeToString(sum[:12])
}

// require fails the test if it has asked for something impossible.
func (s *Server) require(ok bool, format string, args ...any) {
	if !ok {
		s.t.Helper()
		s.t.Fatalf("stripetest: "+format, args...)
	}
}
