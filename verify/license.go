// Package verify answers one question: is this genuine? It reads key formats
// and checks signatures, does no I/O, and never quotes a key in an error.
//
// Start from [ParsePublicKey], then [VerifyLIC1] for a Keysat key or
// [KeygenMessage.Verify] for something that Keygen sent. Every kind of key ends
// as a [License].
package verify

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"time"
)

// A License is what a genuine key stands for, whatever its format. It is
// shared between requests and must not be changed once made.
type License struct {
	// ID is the same for every spelling and re-issue of the key.
	ID string
	// Aliases are other ids whose revocation bars the license, such as those of
	// a token's blocks.
	Aliases []string
	// Source names the kind of issuer: "registry", "keysat", "keygen" or "biscuit".
	Source string
	// Product is the product's UUID, in lower case.
	Product      string
	Entitlements Entitlements
	IssuedAt     time.Time
	// ExpiresAt is the first instant at which the license is expired. The zero
	// time means never.
	ExpiresAt time.Time
	// ValidPastExpiry is set when the issuer approved the license although
	// ExpiresAt had passed.
	ValidPastExpiry bool
	Trial           bool
	// MachineHash is the SHA-256 of the fingerprint that the license is bound
	// to, or nil if it works anywhere.
	MachineHash *[sha256.Size]byte
	// Keygen is set for a license of Keygen's that came with its document.
	Keygen *KeygenDetails
	// Limits are the license's own, or nil if its issuer set none.
	Limits *Limits
}

// KeygenDetails is what only Keygen says about a license.
type KeygenDetails struct {
	// Policy and Owner are ids in lower case, or "".
	Policy, Owner string
	// Code is Keygen's word for its verdict, such as "VALID".
	Code string
	// Uses is the count that Keygen had at the time At. MaxUses is nil if there is no cap.
	Uses    int64
	MaxUses *int64
	At      time.Time
}

// Limits are as the vendor wrote them, and "" where not set.
// Each is a list such as "1000 month, 100 day".
type Limits struct {
	Quota, Rate, Concurrency, Budget string
	// Seats is one number, or "unlimited".
	Seats string
}

// Check reports whether the license may be used at now, by the machine with
// the given fingerprint ("" for none). Its error matches [ErrExpired] or
// [ErrMachine].
func (l *License) Check(now time.Time, fingerprint string) error {
	if l.Expired(now) {
		return fmt.Errorf("%w (at %s)", ErrExpired, l.ExpiresAt.UTC().Format(time.RFC3339))
	}
	if l.MachineHash != nil {
		sum := sha256.Sum256([]byte(fingerprint))
		if fingerprint == "" || subtle.ConstantTimeCompare(sum[:], l.MachineHash[:]) != 1 {
			return ErrMachine
		}
	}
	return nil
}

// Expired reports whether the license has run out at now.
func (l *License) Expired(now time.Time) bool {
	return !l.ExpiresAt.IsZero() && !l.ValidPastExpiry && !now.Before(l.ExpiresAt)
}
