package verify

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// MaxKeygenFileSize is the length in bytes past which a file is refused unread.
const MaxKeygenFileSize = 1 << 20

const gcmNonceSize, gcmTagSize = 12, 16

// A KeygenFile is a license file or a machine file. Nothing in it can be
// trusted until [KeygenFile.Verify] has succeeded.
type KeygenFile struct {
	Machine, Encrypted bool
	// Alg is what the file says of itself. It is not signed, and decides nothing.
	Alg string
	// Body is the document, or its AES-256-GCM ciphertext and tag under Nonce.
	Body, Nonce []byte

	signed, signature []byte
}

// ParseKeygenFile reads a file in any text encoding and with any line breaks.
func ParseKeygenFile(raw []byte) (*KeygenFile, error) {
	if len(raw) > MaxKeygenFileSize {
		return nil, fmt.Errorf("it is larger than %d bytes", MaxKeygenFileSize)
	}
	label, body, _ := textenc.Armored(textenc.Decode(raw))
	prefix := map[string]string{"LICENSEFILE": "license/", "MACHINEFILE": "machine/"}[label]
	if prefix == "" {
		return nil, errors.New("it has no whole LICENSE FILE or MACHINE FILE block")
	}
	var envelope struct{ Enc, Sig, Alg string }
	text, err := textenc.Base64(body)
	if err != nil || json.Unmarshal(text, &envelope) != nil || envelope.Enc == "" {
		return nil, errors.New("the text between its BEGIN and END lines is damaged")
	}
	f := &KeygenFile{Machine: label == "MACHINEFILE", Alg: envelope.Alg, signed: []byte(prefix + envelope.Enc)}
	if f.signature, err = textenc.Base64(envelope.Sig); err != nil {
		return nil, errors.New("its signature is not base64")
	}
	var parts [][]byte
	for _, part := range strings.SplitN(envelope.Enc, ".", 4) {
		decoded, err := textenc.Base64(part)
		if err != nil {
			return nil, errors.New("its document is not base64")
		}
		parts = append(parts, decoded)
	}
	switch {
	case len(parts) == 1:
		f.Body = parts[0]
	case len(parts) == 3 && len(parts[0]) >= aes.BlockSize && len(parts[1]) == gcmNonceSize && len(parts[2]) == gcmTagSize:
		f.Encrypted, f.Nonce = true, parts[1]
		f.Body = slices.Concat(parts[0], parts[2])
	default:
		return nil, errors.New("its document is neither plain nor encrypted with AES-256-GCM")
	}
	return f, nil
}

// Verify checks that one of keys signed the file, with an algorithm that
// follows from that key's type. Its error is [ErrSignature].
func (f *KeygenFile) Verify(keys ...PublicKey) error {
	for _, alg := range []Algorithm{Ed25519, ECDSAP256, RSA, RSAPSS} {
		if signedByAny(keys, alg, f.signed, f.signature) {
			return nil
		}
	}
	return ErrSignature
}

// Open returns the document, which package keygen can read, or false if it is
// encrypted for another license key or machine. The fingerprint is "" for a
// license file. Open does not check the signature.
func (f *KeygenFile) Open(key, fingerprint string) ([]byte, bool) {
	if !f.Encrypted {
		return f.Body, true
	}
	secret := sha256.Sum256([]byte(key + fingerprint))
	block, _ := aes.NewCipher(secret[:]) // the size is right
	gcm, err := cipher.NewGCM(block)
	if err != nil || len(f.Nonce) != gcmNonceSize {
		return nil, false
	}
	document, err := gcm.Open(nil, f.Nonce, f.Body, nil)
	return document, err == nil
}
