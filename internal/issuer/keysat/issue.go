package keysat

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"
	"golang.org/x/text/unicode/norm"

	"github.com/tollgate-gateway/tollgate/verify"
)

// Terms are what a new key says.
type Terms struct {
	ID           uuid.UUID
	Product      uuid.UUID
	IssuedAt     time.Time
	ExpiresAt    time.Time // zero for never
	Trial        bool
	Fingerprint  string // empty for any machine
	Entitlements []string
}

// Issue returns a version 2 LIC1 key.
func Issue(issuer ed25519.PrivateKey, t Terms) (string, error) {
	if len(t.Entitlements) > math.MaxUint8 {
		return "", fmt.Errorf("a key holds at most 255 entitlements, not %d", len(t.Entitlements))
	}
	var flags byte
	var expires uint64
	var machine [sha256.Size]byte
	if t.Trial {
		flags |= verify.LIC1Trial
	}
	if t.Fingerprint != "" {
		flags |= verify.LIC1Bound
		machine = sha256.Sum256([]byte(t.Fingerprint))
	}
	if !t.ExpiresAt.IsZero() {
		expires = uint64(max(t.ExpiresAt.Unix(), 1)) // 0 would mean never
	}
	p := append([]byte{2, flags}, t.Product[:]...)
	p = append(p, t.ID[:]...)
	p = binary.BigEndian.AppendUint64(p, uint64(max(t.IssuedAt.Unix(), 0)))
	p = binary.BigEndian.AppendUint64(p, expires)
	p = append(append(p, machine[:]...), byte(len(t.Entitlements)))
	for i, code := range t.Entitlements {
		if code == "" || len(code) > math.MaxUint8 || !utf8.ValidString(code) {
			return "", fmt.Errorf("entitlement %d must be 1 to 255 bytes of UTF-8", i+1)
		}
		p = append(append(p, byte(len(code))), code...)
	}
	enc := base32.StdEncoding.WithPadding(base32.NoPadding)
	return "LIC1-" + enc.EncodeToString(p) + "-" + enc.EncodeToString(ed25519.Sign(issuer, p)), nil
}

// productNamespace is part of every key issued for a named product, so it can
// never change.
var productNamespace = uuid.MustParse("7c0e5b52-3f0a-4d6b-9a41-5d2f8e6c1b37")

var nearlyUUID = regexp.MustCompile(`^[0-9a-f]{7,9}(-[0-9a-z]{3,5}){3}-[0-9a-z]*$`)

// ProductID returns the UUID that product is, or else the version 5 UUID of
// its name in Unicode NFKC and lower case.
func ProductID(product string) (uuid.UUID, error) {
	name := strings.ToLower(strings.TrimSpace(norm.NFKC.String(product)))
	if id, err := uuid.Parse(name); err == nil {
		return id, nil
	}
	switch {
	case name == "":
		return uuid.Nil, errors.New("the product is empty; give its UUID or a name")
	case name == "any":
		return uuid.Nil, errors.New(`"any" is not a product's name; it stands alone, and only in a gateway's configuration`)
	case nearlyUUID.MatchString(name):
		return uuid.Nil, fmt.Errorf("%q looks like a UUID but is not one; check it for a lost or wrong character", product)
	}
	return uuid.NewSHA1(productNamespace, []byte(name)), nil
}
