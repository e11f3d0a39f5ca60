package verify

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"
	"unique"

	"github.com/google/uuid"
)

// MaxKeySize is the length in bytes past which a license key is refused
// unread. The longest LIC1 key has 104,690 and the longest Keygen key 16,384.
const MaxKeySize = 128 << 10

// The flags of a LIC1 key. The other bits are reserved, and ignored.
const (
	LIC1Bound byte = 0x01
	LIC1Trial byte = 0x02
)

// LIC1 holds the fields of a Keysat key as they were signed.
type LIC1 struct {
	Version byte
	Flags   byte
	// ProductID and LicenseID are UUIDs in lower case.
	ProductID, LicenseID string
	// A zero ExpiresAt means never. A time past the year 9999 reads as its end.
	IssuedAt, ExpiresAt time.Time
	// FingerprintHash counts only with [LIC1Bound].
	FingerprintHash [sha256.Size]byte
	Entitlements    []string

	payload, signature []byte
}

var lic1Base32 = base32.StdEncoding.WithPadding(base32.NoPadding)

// ParseLIC1 reads a key without checking its signature, so nothing in the
// result can be trusted. Its error matches [ErrMalformed].
func ParseLIC1(key string) (*LIC1, error) {
	if len(key) > MaxKeySize {
		return nil, malformed("it is longer than %d bytes", MaxKeySize)
	}
	parts := strings.SplitN(strings.Map(dropASCIISpace, key), "-", 4)
	if len(parts) != 3 || parts[0] != "LIC1" {
		return nil, malformed("it is not of the form LIC1-<payload>-<signature>")
	}
	k := new(LIC1)
	var ok bool
	if k.payload, ok = decodeChunk(parts[1]); !ok {
		return nil, malformed("its payload is not base32")
	}
	if k.signature, ok = decodeChunk(parts[2]); !ok || len(k.signature) != ed25519.SignatureSize {
		return nil, malformed("its signature is cut short or is not base32")
	}
	if err := k.readPayload(); err != nil {
		return nil, err
	}
	return k, nil
}

// VerifyLIC1 returns the license in key if one of issuers signed it. The
// caller must still check the product, and call [License.Check] on each use.
func VerifyLIC1(key string, issuers ...PublicKey) (*License, error) {
	k, err := ParseLIC1(key)
	if err != nil {
		return nil, err
	}
	if !signedByAny(issuers, Ed25519, k.payload, k.signature) {
		return nil, ErrSignature
	}
	lic := &License{
		ID:           k.LicenseID,
		Source:       "keysat",
		Product:      unique.Make(k.ProductID).Value(), // shared by many licenses
		Entitlements: NewEntitlements(k.Entitlements...),
		IssuedAt:     k.IssuedAt,
		ExpiresAt:    k.ExpiresAt,
		Trial:        k.Flags&LIC1Trial != 0,
	}
	if k.Flags&LIC1Bound != 0 {
		hash := k.FingerprintHash // a copy, so that the license does not keep k alive
		lic.MachineHash = &hash
	}
	return lic, nil
}

// unixTime stops at the end of the year 9999, the last that RFC 3339 can write.
func unixTime(seconds uint64) time.Time {
	const last = 253402300799
	return time.Unix(int64(min(seconds, last)), 0).UTC()
}

func (k *LIC1) readPayload() error {
	const v1Size, v2Head = 74, 83
	p := k.payload
	switch {
	case len(p) == 0:
		return malformed("its payload is empty")
	case p[0] != 1 && p[0] != 2:
		return malformed("its version is %d, and only 1 and 2 are known", p[0])
	case p[0] == 1 && len(p) != v1Size, p[0] == 2 && len(p) < v2Head:
		return malformed("its payload has the wrong length")
	}
	k.Version, k.Flags = p[0], p[1]
	k.ProductID, k.LicenseID = uuid.UUID(p[2:18]).String(), uuid.UUID(p[18:34]).String()
	k.IssuedAt = unixTime(binary.BigEndian.Uint64(p[34:]))
	if k.Version == 1 {
		copy(k.FingerprintHash[:], p[42:])
		return nil
	}
	if seconds := binary.BigEndian.Uint64(p[42:]); seconds != 0 {
		k.ExpiresAt = unixTime(seconds)
	}
	copy(k.FingerprintHash[:], p[50:])
	table := p[v2Head:]
	for range p[v2Head-1] {
		if len(table) == 0 || len(table) <= int(table[0]) {
			return malformed("its entitlements are cut short")
		}
		end := 1 + int(table[0])
		if !utf8.Valid(table[1:end]) {
			return malformed("an entitlement is not UTF-8")
		}
		k.Entitlements = append(k.Entitlements, string(table[1:end]))
		table = table[end:]
	}
	if len(table) != 0 {
		return malformed("it has bytes after its entitlements")
	}
	return nil
}

// decodeChunk accepts either case, but only the one spelling of the last
// character that an encoder writes: encoding/base32 alone accepts several.
func decodeChunk(chunk string) ([]byte, bool) {
	chunk = strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' {
			return r - 'a' + 'A'
		}
		return r
	}, chunk)
	raw, err := lic1Base32.DecodeString(chunk)
	return raw, err == nil && lic1Base32.EncodeToString(raw) == chunk
}

func dropASCIISpace(r rune) rune {
	if r == ' ' || '\t' <= r && r <= '\r' {
		return -1
	}
	return r
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}
