package capability

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/verify"
)

// receiptNext is the next key of every receipt. A Biscuit carries that secret
// in the open and a receipt with a second block is refused, so a fresh key would
// protect nothing, and it costs a curve multiplication to make and to check.
var receiptNext = ed25519Signer(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))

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
	issuer, err := issuerSigner(key)
	if err != nil {
		return "", err
	}
	e := &envelope{rootKeyID: &keyID}
	contents := encode(&block{facts: facts, context: rand.Text()}, tables{})
	if err := e.add(signedBlock{contents: contents}, issuer, receiptNext); err != nil {
		return "", err
	}
	return e.text()
}

// ReadReceipt returns the facts of a genuine receipt. key returns nil for an id
// that it does not know, and the error then matches [verify.ErrSignature]. One
// receipt can be spelled in many ways, so its text does not identify it.
func ReadReceipt(text string, key func(keyID uint32) ed25519.PublicKey) ([]Fact, error) {
	e, err := openEnvelope(text)
	if err != nil {
		return nil, err
	}
	if len(e.blocks) > 1 {
		return nil, malformed("a receipt has only one block")
	}
	var keyID uint32
	if e.rootKeyID != nil {
		keyID = *e.rootKeyID
	}
	issuer, only := publicKey{algorithmEd25519, string(key(keyID))}, e.last()
	usual := only.nextKey == receiptNext.public && bytes.Equal(e.secret, receiptNext.secret)
	if !issuer.verifies(only.payload(nil), only.signature) || !usual && !e.chainVerifies() {
		return nil, verify.ErrSignature
	}
	b, err := newDecoder().block(0, only)
	if err != nil {
		return nil, err
	}
	return b.facts, nil
}
