package verify

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"filippo.io/edwards25519"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// ErrPrivateKey is returned for a private key given in place of a public one.
var ErrPrivateKey = errors.New("this is a private key; keep it secret and give the public key (issuer.pub) instead")

var errNotAKey = errors.New("not a public key; give PEM, hex or base64")

// An Algorithm is a signature algorithm, under Keygen's name for it.
type Algorithm string

// The algorithms that Keygen signs with. Keysat uses only Ed25519.
const (
	Ed25519   Algorithm = "ed25519"
	ECDSAP256 Algorithm = "ecdsa-p256"
	RSA       Algorithm = "rsa-sha256"
	RSAPSS    Algorithm = "rsa-pss-sha256"
)

// A PublicKey is an issuer's Ed25519, ECDSA P-256 or RSA key. The zero value
// verifies nothing.
type PublicKey struct {
	ed    ed25519.PublicKey
	ecdsa *ecdsa.PublicKey
	rsa   *rsa.PublicKey
	der   []byte
}

// ParsePublicKey reads a key as PEM, as hex or base64 of the raw or DER form,
// as base64 of any of those texts, or as Biscuit's ed25519/<hex> or
// secp256r1/<hex>. Byte-order marks, UTF-16 and white space are ignored.
func ParsePublicKey(text []byte) (PublicKey, error) {
	if m := biscuitKey.FindStringSubmatch(strings.ToLower(bare(textenc.Decode(text)))); m != nil {
		return parseBiscuitKey(m[1], m[2])
	}
	const encodings = 2 // Keygen wraps the hex or PEM text in base64 once more
	for range encodings {
		raw, err := unwrapKey(textenc.Decode(text))
		if err != nil {
			return PublicKey{}, err
		}
		if key, err := keyFromBytes(raw); !errors.Is(err, errNotAKey) {
			return key, err
		}
		if !isText(raw) {
			return PublicKey{}, fmt.Errorf("%w (got %d bytes; an Ed25519 key has 32)", errNotAKey, len(raw))
		}
		text = raw
	}
	return PublicKey{}, errNotAKey
}

var biscuitKey = regexp.MustCompile(`^((?:ed25519|secp256r1)(?:-private)?)/([0-9a-f]*)$`)

func parseBiscuitKey(kind, digits string) (PublicKey, error) {
	raw, err := hex.DecodeString(digits)
	switch {
	case strings.HasSuffix(kind, "-private"):
		return PublicKey{}, ErrPrivateKey
	case err == nil && kind == "ed25519" && len(raw) == ed25519.PublicKeySize:
		return NewPublicKey(ed25519.PublicKey(raw))
	case err == nil && kind == "secp256r1":
		if x, y := elliptic.UnmarshalCompressed(elliptic.P256(), raw); x != nil {
			point := slices.Concat([]byte{4}, x.FillBytes(make([]byte, 32)), y.FillBytes(make([]byte, 32)))
			key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
			if err != nil {
				return PublicKey{}, err
			}
			return NewPublicKey(key)
		}
	}
	return PublicKey{}, errors.New("not a public key; ed25519/ takes 64 hex digits, and secp256r1/ the 66 of a compressed point")
}

// bare returns text without white space and the quotes around it.
func bare(text string) string { return strings.Trim(textenc.StripSpace(text), `"'`) }

// privateArmor needs only the first line, since headers may follow it.
var privateArmor = regexp.MustCompile(`-BEGIN[A-Z0-9]*PRIVATE`)

func unwrapKey(text string) ([]byte, error) {
	body := bare(text)
	if privateArmor.MatchString(body) {
		return nil, ErrPrivateKey
	}
	if label, inner, ok := textenc.Armored(text); ok {
		if !strings.HasSuffix(label, "PUBLICKEY") {
			return nil, fmt.Errorf("%w (the PEM block is not a PUBLIC KEY)", errNotAKey)
		}
		body = inner
	}
	if body == "" {
		return nil, fmt.Errorf("%w (it is empty)", errNotAKey)
	}
	digits := strings.TrimPrefix(strings.ToLower(body), "0x")
	if strings.Trim(digits, "0123456789abcdef") == "" {
		if len(digits)%2 == 1 {
			return nil, fmt.Errorf("%w (got %d hex digits; an Ed25519 key has 64)", errNotAKey, len(digits))
		}
		return hex.DecodeString(digits)
	}
	raw, err := textenc.Base64(body)
	if err != nil {
		return nil, errNotAKey
	}
	return raw, nil
}

func isText(raw []byte) bool {
	return !bytes.ContainsFunc(raw, func(r rune) bool { return r > '~' || r < '\t' })
}

func keyFromBytes(raw []byte) (PublicKey, error) {
	if len(raw) == ed25519.PublicKeySize {
		return NewPublicKey(ed25519.PublicKey(raw))
	}
	if key, err := x509.ParsePKIXPublicKey(raw); err == nil {
		return NewPublicKey(key)
	}
	if key, err := x509.ParsePKCS1PublicKey(raw); err == nil {
		return NewPublicKey(key)
	}
	if isPrivate(raw) {
		return PublicKey{}, ErrPrivateKey
	}
	return PublicKey{}, errNotAKey
}

func isPrivate(raw []byte) bool {
	if len(raw) == ed25519.PrivateKeySize {
		return bytes.Equal(ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize]), raw)
	}
	_, pkcs8 := x509.ParsePKCS8PrivateKey(raw)
	_, pkcs1 := x509.ParsePKCS1PrivateKey(raw)
	_, sec1 := x509.ParseECPrivateKey(raw)
	return pkcs8 == nil || pkcs1 == nil || sec1 == nil
}

// NewPublicKey wraps a key from the standard library.
func NewPublicKey(key crypto.PublicKey) (PublicKey, error) {
	var k PublicKey
	switch key := key.(type) {
	case ed25519.PublicKey:
		// Anyone can forge signatures for a point of small order, such as all zeros.
		point, err := new(edwards25519.Point).SetBytes(key)
		if err != nil || point.MultByCofactor(point).Equal(edwards25519.NewIdentityPoint()) == 1 {
			return k, errors.New("not a usable Ed25519 public key; check that it was copied whole and is not the private half")
		}
		k.ed = key
	case *ecdsa.PublicKey:
		if key.Curve != elliptic.P256() {
			return k, errors.New("the only ECDSA curve supported is P-256")
		}
		k.ecdsa = key
	case *rsa.PublicKey:
		if key.N.BitLen() < 2048 {
			return k, errors.New("an RSA key needs at least 2048 bits")
		}
		k.rsa = key
	default:
		return k, fmt.Errorf("unsupported kind of key (%T); use Ed25519, ECDSA P-256 or RSA", key)
	}
	var err error
	k.der, err = x509.MarshalPKIXPublicKey(key)
	return k, err
}

// Fingerprint identifies the key: the SHA-256 of its DER form, in hex.
func (k PublicKey) Fingerprint() string {
	sum := sha256.Sum256(k.der)
	return hex.EncodeToString(sum[:])
}

// Supports reports whether the key is of the kind that alg needs.
func (k PublicKey) Supports(alg Algorithm) bool {
	switch alg {
	case Ed25519:
		return k.ed != nil
	case ECDSAP256:
		return k.ecdsa != nil
	case RSA, RSAPSS:
		return k.rsa != nil
	}
	return false
}

// Verify reports whether the key made the signature of message with alg. An
// ECDSA signature is in ASN.1.
func (k PublicKey) Verify(alg Algorithm, message, signature []byte) bool {
	if !k.Supports(alg) {
		return false
	}
	if alg == Ed25519 {
		return ed25519.Verify(k.ed, message, signature)
	}
	sum := sha256.Sum256(message)
	switch alg {
	case ECDSAP256:
		return ecdsa.VerifyASN1(k.ecdsa, sum[:], signature)
	case RSAPSS:
		return rsa.VerifyPSS(k.rsa, crypto.SHA256, sum[:], signature, &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthAuto}) == nil
	default:
		return rsa.VerifyPKCS1v15(k.rsa, crypto.SHA256, sum[:], signature) == nil
	}
}

func signedByAny(keys []PublicKey, alg Algorithm, message, signature []byte) bool {
	for _, key := range keys {
		if key.Verify(alg, message, signature) {
			return true
		}
	}
	return false
}

// Ed25519 returns a copy of the key, or nil if it is of another kind.
func (k PublicKey) Ed25519() ed25519.PublicKey { return bytes.Clone(k.ed) }
