package capability

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
)

// Prefix may stand before a token, to say what it is.
const Prefix = "biscuit:"

// An envelope is a token whose blocks are still bytes.
type envelope struct {
	rootKeyID *uint32
	blocks    []signedBlock // the authority first
	// The proof is the secret of the last block's next key, or a seal made with it.
	secret, seal []byte
}

type signedBlock struct {
	contents  []byte
	nextKey   publicKey
	signature []byte
	format    uint64 // of what is signed: 0 or 1

	// These are set in a third party's block.
	externalKey       publicKey
	externalSignature []byte
}

func (b *signedBlock) thirdParty() bool { return b.externalKey != publicKey{} }

func (e *envelope) last() *signedBlock { return &e.blocks[len(e.blocks)-1] }

// openEnvelope decodes and validates all of a token but the contents of its blocks.
func openEnvelope(text string) (*envelope, error) {
	text = strings.TrimPrefix(text, Prefix)
	if len(text) > MaxSize {
		return nil, malformed("the token is longer than %d characters", MaxSize)
	}
	raw, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(text, "="))
	if err != nil {
		return nil, malformed("the token is not URL-safe base64")
	}
	r := new(reader)
	m := r.message(raw, tokenSchema)
	if r.err != nil {
		return nil, errUnreadable
	}
	e := &envelope{blocks: slices.Concat(each(m, tokenAuthority, r.signedBlock), each(m, tokenBlocks, r.signedBlock))}
	if m.has(tokenRootKeyID) {
		e.rootKeyID = new(uint32(m.get(tokenRootKeyID).number))
	}
	if proof := r.oneOf(m.get(tokenProof).data, proofSchema); proof.id == proofSecret {
		e.secret = proof.data
	} else {
		e.seal = proof.data
	}
	if r.err != nil {
		return nil, r.err
	}
	return e, e.validate()
}

func (r *reader) signedBlock(raw []byte) signedBlock {
	m := r.message(raw, signedSchema)
	b := signedBlock{
		contents:  m.get(signedContents).data,
		nextKey:   r.publicKey(m.get(signedNextKey).data),
		signature: m.get(signedSignature).data,
		format:    m.get(signedFormat).number,
	}
	if m.has(signedExternal) {
		external := r.message(m.get(signedExternal).data, externalSchema)
		b.externalKey = r.publicKey(external.get(externalKey).data)
		b.externalSignature = external.get(externalSignature).data
	}
	return b
}

func (e *envelope) validate() error {
	if len(e.blocks)-1 > MaxDepth {
		return ErrTooDeep
	}
	signedWith := algorithmP256 // the root key is unknown here, and this admits the lengths of both
	for i, b := range e.blocks {
		switch {
		case b.format > 1:
			return ErrNewerDatalog
		case b.thirdParty() && i == 0:
			return malformed("the token's first block cannot be a third party's")
		case b.thirdParty() && b.format == 0:
			return malformed("a third party's block needs signature format 1; make it with a newer library")
		case !signedWith.fits(b.signature), b.thirdParty() && !b.externalKey.algorithm.fits(b.externalSignature):
			return errWrongLength
		}
		signedWith = b.nextKey.algorithm
	}
	if len(e.secret) != secretSize && !signedWith.fits(e.seal) {
		return errWrongLength
	}
	return nil
}

func (e *envelope) text() (string, error) {
	var raw []byte
	if e.rootKeyID != nil {
		raw = numberField(tokenRootKeyID, uint64(*e.rootKeyID))
	}
	proof := dataField(proofSecret, e.secret)
	if e.seal != nil {
		proof = dataField(proofSeal, e.seal)
	}
	text := base64.URLEncoding.EncodeToString(slices.Concat(
		raw,
		dataField(tokenAuthority, e.blocks[0].encode()),
		repeatedField(tokenBlocks, e.blocks[1:], signedBlock.encode),
		dataField(tokenProof, proof),
	))
	if len(text) > MaxSize {
		return "", fmt.Errorf("the token would have %d characters; the limit is %d", len(text), MaxSize)
	}
	return text, nil
}

func (b signedBlock) encode() []byte {
	raw := slices.Concat(dataField(signedContents, b.contents), dataField(signedNextKey, b.nextKey.encode()), dataField(signedSignature, b.signature))
	if b.thirdParty() {
		external := dataField(signedExternal, dataField(externalSignature, b.externalSignature), dataField(externalKey, b.externalKey.encode()))
		raw = append(raw, external...)
	}
	if b.format != 0 {
		raw = append(raw, numberField(signedFormat, b.format)...)
	}
	return raw
}
