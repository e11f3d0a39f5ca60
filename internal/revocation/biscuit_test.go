package revocation

import (
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/hex"
	"fmt"
	"math/big"
	"strings"
	"testing"
)

func TestCanonicalFormsOfSignatures(t *testing.T) {
	der := func(r, s *big.Int) []byte {
		raw, err := asn1.Marshal([]*big.Int{r, s})
		if err != nil {
			t.Fatal(err)
		}
		return raw
	}
	n := elliptic.P256().Params().N
	r, s := new(big.Int).Rsh(n, 1), new(big.Int).Rsh(n, 3)
	low, high := der(r, s), der(r, new(big.Int).Sub(n, s))
	for _, form := range [][]byte{low, high} {
		if got, want := Canonical(hex.EncodeToString(form)), fmt.Sprintf("%x", sha256.Sum256(low)); got != want || BlockID(form) != want {
			t.Errorf("%x: got %s, want %s", form, got, want)
		}
	}
	for _, other := range []string{strings.Repeat("30", 32), strings.Repeat("30", 71), hex.EncodeToString(low) + "00", hex.EncodeToString(der(r, n))} {
		if got := Canonical(other); got != other {
			t.Errorf("%s is no signature, and became %s", other, got)
		}
	}
}
