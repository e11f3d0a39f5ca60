package offline

import (
	"crypto/elliptic"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/verify"
)

// Schemes returns the named schemes, each of which must suit one of
// keys. With no names it returns all that suit one.
func Schemes(names []string, keys []verify.PublicKey) ([]verify.KeygenScheme, error) {
	known := []verify.KeygenScheme{verify.SchemeEd25519, verify.SchemeECDSA, verify.SchemeRSA, verify.SchemeRSAPSS, verify.SchemeJWT}
	unsuited := func(s verify.KeygenScheme) bool {
		return !slices.ContainsFunc(keys, func(k verify.PublicKey) bool { return k.Supports(s.Algorithm()) })
	}
	if len(names) == 0 {
		return slices.DeleteFunc(known, unsuited), nil
	}
	var schemes []verify.KeygenScheme
	for _, name := range names {
		s := verify.KeygenScheme(strings.ToUpper(name))
		if !slices.Contains(known, s) {
			return nil, fmt.Errorf("%.32q is not supported; want one of %s", name, known)
		}
		if unsuited(s) {
			return nil, fmt.Errorf("%s needs the account's %s public key, and none is given", s, s.Algorithm())
		}
		schemes = append(schemes, s)
	}
	return schemes, nil
}

// lacksKeyFor reports whether the signature has the shape of an RSA or ECDSA one
// while keys has none of that kind, so that failing to verify proves nothing.
func lacksKeyFor(k *verify.KeygenKey, keys []verify.PublicKey) bool {
	const rsa2048Size = 256
	alg := verify.RSA
	if _, ok := asECDSA(k); ok {
		alg = verify.ECDSAP256
	} else if !k.JWT && len(k.Signature) != rsa2048Size {
		return false
	}
	return !slices.ContainsFunc(keys, func(key verify.PublicKey) bool { return key.Supports(alg) })
}

// spellings returns the texts that Keygen may have issued key as. A holder can
// rewrite a signature so that it still verifies: by its base64, and for ECDSA
// by negating s.
func spellings(key string, k *verify.KeygenKey) []string {
	signed := key[:strings.LastIndexByte(key, '.')+1]
	encoding := base64.URLEncoding
	if k.JWT {
		encoding = base64.RawURLEncoding
	}
	texts := []string{signed + encoding.EncodeToString(k.Signature)}
	if sig, ok := asECDSA(k); ok {
		sig.S.Sub(elliptic.P256().Params().N, sig.S)
		if twin, err := asn1.Marshal(sig); err == nil {
			texts = append(texts, signed+encoding.EncodeToString(twin))
		}
	}
	return texts
}

type ecdsaSignature struct{ R, S *big.Int }

func asECDSA(k *verify.KeygenKey) (sig ecdsaSignature, ok bool) {
	rest, err := asn1.Unmarshal(k.Signature, &sig)
	return sig, err == nil && len(rest) == 0
}
