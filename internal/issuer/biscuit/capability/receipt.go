package capability

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"unicode/utf8"

	"github.com/biscuit-auth/biscuit-go/v2/pb"

	"github.com/tollgate-gateway/tollgate/verify"
)

// receiptNext is the next key of every receipt. A Biscuit carries that secret
// in the open and a receipt with a second block is refused, so a fresh key would
// protect nothing, and it costs a curve multiplication to make and to check.
var receiptNext = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// MintReceipt returns a one-block Biscuit that states the facts. No two are
// alike. keyID is not signed: it only tells [ReadReceipt] which key to try.
func MintReceipt(key ed25519.PrivateKey, keyID uint32, facts []Fact) (string, error) {
	for _, f := range facts {
		for _, t := range f.Terms {
			if t.kind == kindNone || !utf8.ValidString(t.s) {
				return "", fmt.Errorf("a term of %s is unset or is not UTF-8", f.Name)
			}
		}
	}
	contents := encode(&block{facts: facts}, nil)
	contents.Context = new(rand.Text())
	signed, proof, err := sign(key, receiptNext, contents)
	if err != nil {
		return "", err
	}
	return envelopeText(&pb.Biscuit{RootKeyId: &keyID, Authority: signed, Proof: proof})
}

// ReadReceipt returns the facts of a genuine receipt. key returns nil for an id
// that it does not know, and the error then matches [verify.ErrSignature]. One
// receipt can be spelled in many ways, so its text does not identify it.
func ReadReceipt(text string, key func(keyID uint32) ed25519.PublicKey) ([]Fact, error) {
	e, err := openEnvelope(text)
	if err != nil {
		return nil, err
	}
	if len(e.Blocks) > 0 {
		return nil, malformed("a receipt has only one block")
	}
	usual := bytes.Equal(e.Authority.NextKey.Key, publicHalf(receiptNext)) && bytes.Equal(e.Proof.GetNextSecret(), receiptNext.Seed())
	if !signedBy(key(e.GetRootKeyId()), e.Authority) || !usual && !chainVerifies(e) {
		return nil, verify.ErrSignature
	}
	b, err := newDecoder().block(e.Authority.Block)
	if err != nil {
		return nil, err
	}
	return b.facts, nil
}
