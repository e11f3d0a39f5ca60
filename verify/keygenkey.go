package verify

import (
	"crypto/elliptic"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/textenc"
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

// KeygenSchemes returns the named schemes, each of which must suit one of
// keys. With no names it returns all that suit one.
func KeygenSchemes(names []string, keys []PublicKey) ([]KeygenScheme, error) {
	known := []KeygenScheme{SchemeEd25519, SchemeECDSA, SchemeRSA, SchemeRSAPSS, SchemeJWT}
	unsuited := func(s KeygenScheme) bool {
		return !slices.ContainsFunc(keys, func(k PublicKey) bool { return k.Supports(schemeAlgorithms[s]) })
	}
	if len(names) == 0 {
		return slices.DeleteFunc(known, unsuited), nil
	}
	var schemes []KeygenScheme
	for _, name := range names {
		s := KeygenScheme(strings.ToUpper(name))
		if !slices.Contains(known, s) {
			return nil, fmt.Errorf("%.32q is not supported; want one of %s", name, known)
		}
		if unsuited(s) {
			return nil, fmt.Errorf("%s needs the account's %s public key, and none is given", s, schemeAlgorithms[s])
		}
		schemes = append(schemes, s)
	}
	return schemes, nil
}

// A KeygenKey is a signed key of Keygen's. Nothing in it can be trusted until
// [KeygenKey.Verify] has succeeded.
type KeygenKey struct {
	// Data is the text that the vendor embedded, or a JWT's claims.
	Data []byte
	JWT  bool

	signed    string
	signature []byte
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
	if k.signature, err = textenc.Base64(key[dot+1:]); err != nil {
		return nil, malformed("its signature is cut short or is not base64")
	}
	return k, nil
}

// Verify returns the one of schemes under which one of keys signed k, or
// [ErrSignature]. A JWT's header has no say.
func (k *KeygenKey) Verify(schemes []KeygenScheme, keys ...PublicKey) (KeygenScheme, error) {
	for _, s := range schemes {
		if k.JWT == (s == SchemeJWT) && signedByAny(keys, schemeAlgorithms[s], []byte(k.signed), k.signature) {
			return s, nil
		}
	}
	return "", ErrSignature
}

// Foreign reports whether the signature has the shape of an RSA or ECDSA one
// while keys has none of that kind, so that failing to verify proves nothing.
func (k *KeygenKey) Foreign(keys ...PublicKey) bool {
	const rsa2048Size = 256
	alg := RSA
	if _, ok := k.ecdsaSignature(); ok {
		alg = ECDSAP256
	} else if !k.JWT && len(k.signature) != rsa2048Size {
		return false
	}
	return !slices.ContainsFunc(keys, func(key PublicKey) bool { return key.Supports(alg) })
}

// Spellings returns the texts that Keygen may have issued k as. A holder can
// rewrite a signature so that it still verifies: by its base64, and for ECDSA
// by negating s.
func (k *KeygenKey) Spellings() []string {
	encoding := base64.URLEncoding
	if k.JWT {
		encoding = base64.RawURLEncoding
	}
	texts := []string{k.signed + "." + encoding.EncodeToString(k.signature)}
	if sig, ok := k.ecdsaSignature(); ok {
		sig.S.Sub(elliptic.P256().Params().N, sig.S)
		if twin, err := asn1.Marshal(sig); err == nil {
			texts = append(texts, k.signed+"."+encoding.EncodeToString(twin))
		}
	}
	return texts
}

type ecdsaSignature struct{ R, S *big.Int }

func (k *KeygenKey) ecdsaSignature() (sig ecdsaSignature, ok bool) {
	rest, err := asn1.Unmarshal(k.signature, &sig)
	return sig, err == nil && len(rest) == 0
}
