package keygentest

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
)

// A Strategy is what a policy does once a license has expired.
type Strategy string

// The expiration strategies. Under the last two an expired license is still valid.
const (
	RestrictAccess Strategy = "RESTRICT_ACCESS"
	RevokeAccess   Strategy = "REVOKE_ACCESS"
	MaintainAccess Strategy = "MAINTAIN_ACCESS"
	AllowAccess    Strategy = "ALLOW_ACCESS"
)

// A License is a license together with the settings of its policy. The zero
// value is a valid license that never expires.
type License struct {
	// ID, Key, Product, Policy and Created are filled in if they are empty.
	ID, Key, Product, Policy string
	Created                  time.Time

	// Entitlements are codes.
	Entitlements []string
	// Expiry is zero for never. Strategy defaults to [RestrictAccess].
	Expiry   time.Time
	Strategy Strategy

	Suspended bool
	// Owner is the id of the user who owns the license, if any.
	Owner string
	// Environment is the code of the isolated environment that holds the license, if any.
	Environment string
	// Fingerprints are those of the activated machines.
	Fingerprints []string
	// Metadata is served with its keys in lowerCamelCase, at every depth.
	Metadata map[string]any

	// Uses is the count, and MaxUses its cap or nil.
	Uses    int
	MaxUses *int
	// UsageStatus, if set, is the error that each increment gets, such as 409.
	UsageStatus int

	// RequireScopes are the scopes that a validation must send, such as
	// "product" or "fingerprint".
	RequireScopes []string
	// KeyAuth allows `Authorization: License <key>`.
	KeyAuth bool

	// Code makes a check fail that no other field reaches, such as "BANNED",
	// "OVERDUE", "HEARTBEAT_DEAD" or "TOO_MANY_MACHINES". It takes its turn in
	// Keygen's order of checks, so an earlier failure hides it.
	Code string
	// AllowOverage keeps the license valid under a "TOO_MANY_" or "TOO_MUCH_" code.
	AllowOverage bool
}

func (l License) clone() *License {
	l.Entitlements = slices.Clone(l.Entitlements)
	l.Fingerprints = slices.Clone(l.Fingerprints)
	l.RequireScopes = slices.Clone(l.RequireScopes)
	l.Metadata = maps.Clone(l.Metadata)
	return &l
}

func (l *License) expired(now time.Time) bool { return !l.Expiry.IsZero() && l.Expiry.Before(now) }

// Add stores l in place of any license with its key, and returns it with its
// defaults filled in.
func (s *Server) Add(l License) License {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	b := random(15)
	l.ID = cmp.Or(l.ID, uuid.NewString())
	l.Key = cmp.Or(l.Key, fmt.Sprintf("%X-%X-%X-%X-%X-V3", b[:3], b[3:6], b[6:9], b[9:12], b[12:]))
	l.Product = cmp.Or(l.Product, s.Product)
	l.Policy = cmp.Or(l.Policy, s.policy)
	if l.Created.IsZero() {
		l.Created = s.now()
	}
	s.put(l)
	return l
}

// Update changes the license with key, and fails the test if there is none.
// change must not call the server.
func (s *Server) Update(key string, change func(*License)) {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.licenses[key]
	if l == nil {
		s.t.Error("keygentest: no license has that key")
		return
	}
	delete(s.licenses, key)
	change(l)
	s.put(*l)
}

func (s *Server) put(l License) {
	s.t.Helper()
	if l.Code != "" && !slices.ContainsFunc(checks, func(c check) bool { return slices.Contains(c.codes, l.Code) }) {
		s.t.Errorf("keygentest: no check gives the code %q", l.Code)
	}
	s.licenses[l.Key] = l.clone()
	s.keys[l.ID] = l.Key
}

// Suspend suspends the license with key.
func (s *Server) Suspend(key string) {
	s.t.Helper()
	s.Update(key, func(l *License) { l.Suspended = true })
}

// Reinstate undoes [Server.Suspend].
func (s *Server) Reinstate(key string) {
	s.t.Helper()
	s.Update(key, func(l *License) { l.Suspended = false })
}

// Delete removes the license with key, which is also how Keygen revokes one.
func (s *Server) Delete(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.licenses, key)
}

func (s *Server) licenseByID(idOrKey string) *License {
	if l := s.licenses[s.keys[idOrKey]]; l != nil && l.ID == idOrKey {
		return l
	}
	return s.licenses[idOrKey]
}
