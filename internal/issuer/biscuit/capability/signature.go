package capability

import (
	"encoding/binary"
	"slices"

	"github.com/tollgate-gateway/tollgate/verify"
)

func littleEndian(n uint32) []byte { return binary.LittleEndian.AppendUint32(nil, n) }

// label returns a name as signature format 1 writes it before a part.
func label(name string) []byte { return []byte("\x00" + name + "\x00") }

// plainPayload is what signature format 0 signs.
func (b *signedBlock) plainPayload() []byte {
	return slices.Concat(b.contents, littleEndian(uint32(b.nextKey.algorithm)), []byte(b.nextKey.bytes))
}

// payload returns what the block's signature covers. previous is the signature
// of the block before it, or nil.
func (b *signedBlock) payload(previous []byte) []byte {
	if b.format == 0 {
		return b.plainPayload()
	}
	payload := slices.Concat(
		label("BLOCK"), label("VERSION"), littleEndian(1),
		label("PAYLOAD"), b.contents,
		label("ALGORITHM"), littleEndian(uint32(b.nextKey.algorithm)),
		label("NEXTKEY"), []byte(b.nextKey.bytes),
	)
	if previous != nil {
		payload = slices.Concat(payload, label("PREVSIG"), previous)
	}
	if b.thirdParty() {
		payload = slices.Concat(payload, label("EXTERNALSIG"), b.externalSignature)
	}
	return payload
}

// externalPayload returns what a third party signs, which ties its block to one token.
func (b *signedBlock) externalPayload(previous []byte) []byte {
	return slices.Concat(label("EXTERNAL"), label("VERSION"), littleEndian(1), label("PAYLOAD"), b.contents, label("PREVSIG"), previous)
}

// sealPayload is the same in both formats.
func (b *signedBlock) sealPayload() []byte { return append(b.plainPayload(), b.signature...) }

func (e *envelope) issuedBy(root verify.PublicKey) bool {
	payload, signature := e.blocks[0].payload(nil), e.blocks[0].signature
	return root.Verify(verify.Ed25519, payload, signature) || root.Verify(verify.ECDSAP256, payload, signature)
}

// chainVerifies checks every signature after the authority block's, and the proof.
func (e *envelope) chainVerifies() bool {
	for i, b := range e.blocks[1:] {
		before := &e.blocks[i]
		if !before.nextKey.verifies(b.payload(before.signature), b.signature) {
			return false
		}
		if b.thirdParty() && (b.externalKey.forgeable() || !b.externalKey.verifies(b.externalPayload(before.signature), b.externalSignature)) {
			return false
		}
	}
	last := e.last()
	if e.seal != nil {
		return last.nextKey.verifies(last.sealPayload(), e.seal)
	}
	holder, err := e.holder()
	return err == nil && holder.public == last.nextKey
}

// holder returns the key that extends or seals a token that is not sealed.
func (e *envelope) holder() (signer, error) { return newSigner(e.last().nextKey.algorithm, e.secret) }

// add signs b with key, and makes it the last block.
func (e *envelope) add(b signedBlock, key, next signer) (err error) {
	var previous []byte
	if len(e.blocks) > 0 {
		previous = e.last().signature
	}
	b.nextKey = next.public
	if b.signature, err = key.sign(b.payload(previous)); err != nil {
		return err
	}
	e.blocks = append(e.blocks, b)
	e.secret = next.secret
	return nil
}

// nextFormat returns the signature format for a new block of the version. Format
// 0 is deprecated, so it is used only while a reader that lacks format 1 could
// read the token.
func (e *envelope) nextFormat(version uint64) uint64 {
	newer := func(b signedBlock) bool { return b.format == 1 || b.nextKey.algorithm != algorithmEd25519 }
	if version >= datalog33 || slices.ContainsFunc(e.blocks, newer) {
		return 1
	}
	return 0
}

// close replaces the token's secret with a seal.
func (e *envelope) close() error {
	holder, err := e.holder()
	if err != nil {
		return err
	}
	e.secret = nil
	e.seal, err = holder.sign(e.last().sealPayload())
	return err
}
