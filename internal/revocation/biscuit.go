package revocation

import (
	"bytes"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/hex"
	"math/big"
	"strings"
)

// BlockID returns the id of the Biscuit block that has the signature: its SHA-256
// in hex. Anyone can turn an ECDSA signature (r, s) into the valid (r, n-s), so
// of those two it takes the one with the lower s.
func BlockID(signature []byte) string {
	if low, ok := lowECDSA(signature); ok {
		signature = low
	}
	sum := sha256.Sum256(signature)
	return hex.EncodeToString(sum[:])
}

// lowECDSA returns the form with the lower s, if der is a P-256 signature.
func lowECDSA(der []byte) ([]byte, bool) {
	var signature struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &signature); err != nil {
		return nil, false
	}
	other := new(big.Int).Sub(elliptic.P256().Params().N, signature.S)
	exact, err := asn1.Marshal(signature)
	if err != nil || !bytes.Equal(exact, der) || signature.R.Sign() <= 0 || signature.S.Sign() <= 0 || other.Sign() <= 0 {
		return nil, false
	}
	if other.Cmp(signature.S) < 0 {
		signature.S = other
	}
	low, err := asn1.Marshal(signature)
	return low, err == nil
}

// Canonical returns the id under which a set keeps id. That is id itself, except
// for a Biscuit's own revocation id, which is a block's signature in hex: the
// gateway knows the block by its [BlockID].
func Canonical(id string) string {
	isEd25519 := len(id) == hex.EncodedLen(ed25519.SignatureSize)
	mayBeDER := len(id) > hex.EncodedLen(sha256.Size) && strings.HasPrefix(id, "30")
	if !isEd25519 && !mayBeDER {
		return id
	}
	signature, err := hex.DecodeString(id)
	if err != nil {
		return id
	}
	if _, isECDSA := lowECDSA(signature); !isEd25519 && !isECDSA {
		return id
	}
	return BlockID(signature)
}
