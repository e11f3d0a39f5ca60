package verify

import (
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// A KeygenScheme is a way of signing a license key, under Keygen's name for it.
type KeygenScheme string

// The schemes that can be verified. Keygen's older RSA schemes are left out:
// they sign bare data with a key that signs other things too.
const (
	SchemeEd25519 KeygenScheme = "ED25519_SIGN"
	SchemeECDSA   KeygenScheme = "ECDSA_P256_SIGN"
	SchemeRSA     KeygenScheme = "RSA_2048_PKCS1_SIGN_V2"
	SchemeRSAPSS  KeygenScheme = "RSA_2048_PKCS1_PSS_SIGN_V2"
	SchemeJWT     KeygenScheme = "RSA_2048_JWT_RS256"
)

var schemeAlgorithms = map[KeygenScheme]Algorithm{
	SchemeEd25519: Ed25519, SchemeECDSA: ECDSAP256, SchemeRSA: RSA, SchemeRSAPSS: RSAPSS, SchemeJWT: RSA,
}

// Algorithm returns what the scheme signs with, or "" if it is not one of the above.
func (s KeygenScheme) Algorithm() Algorithm { return schemeAlgorithms[s] }

// A KeygenKey is a signed key of Keygen's. Nothing in it can be trusted until
// [KeygenKey.Verify] has succeeded.
type KeygenKey struct {
	// Data is the text that the vendor embedded, or a JWT's claims.
	Data []byte
	JWT  bool
	// Signature can be rewritten by the holder so that it still verifies, so
	// a key's text does not identify it.
	Signature []byte

	signed string
}

// IsKeygenKey reports whether key has the outline of a signed key:
// key/<data>.<signature>, or a JWT.
func IsKeygenKey(key string) bool {
	return strings.HasPrefix(key, "key/") && strings.Contains(key, ".") ||
		strings.HasPrefix(key, "eyJ") && strings.Count(key, ".") == 2
}

// ParseKeygenKey reads a key without checking its signature. Its error matches
// [ErrMalformed].
func ParseKeygenKey(key string) (*KeygenKey, error) {
	if len(key) > MaxKeySize {
		return nil, malformed("it is longer than %d bytes", MaxKeySize)
	}
	if !IsKeygenKey(key) {
		return nil, malformed("it is neither of the form key/<data>.<signature> nor a JWT")
	}
	dot := strings.LastIndexByte(key, '.')
	k := &KeygenKey{signed: key[:dot]}
	data, prefixed := strings.CutPrefix(k.signed, "key/")
	if k.JWT = !prefixed; k.JWT {
		_, data, _ = strings.Cut(data, ".")
	}
	var err error
	if k.Data, err = textenc.Base64(data); err != nil {
		return nil, malformed("its data is not base64")
	}
	if k.Signature, err = textenc.Base64(key[dot+1:]); err != nil {
		return nil, malformed("its signature is cut short or is not base64")
	}
	return k, nil
}

// Verify returns the one of schemes under which one of keys signed k, or
// [ErrSignature]. A JWT's header has no say.
func (k *KeygenKey) Verify(schemes []KeygenScheme, keys ...PublicKey) (KeygenScheme, error) {
	for _, s := range schemes {
		if k.JWT == (s == SchemeJWT) && signedByAny(keys, s.Algorithm(), []byte(k.signed), k.Signature) {
			return s, nil
		}
	}
	return "", ErrSignature
}
