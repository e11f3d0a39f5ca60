package verify

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/textenc"
)

// MaxKeygenFileSize is the length in bytes past which a file is refused unread.
const MaxKeygenFileSize = 1 << 20

const gcmNonceSize, gcmTagSize = 12, 16

// ErrNotKeygenFile is returned for text that holds no license or machine file.
var ErrNotKeygenFile = errors.New("it has no whole LICENSE FILE or MACHINE FILE block")

// A KeygenFile is a license file or a machine file. Nothing in it can be
// trusted until [KeygenFile.Verify] has succeeded.
type KeygenFile struct {
	Machine, Encrypted bool
	// Alg is what the file says of itself. It is not signed, and decides nothing.
	Alg string

	signed, signature []byte
	// body is the document, or its ciphertext and tag.
	body, nonce []byte
}

// ParseKeygenFile reads a file in any text encoding and with any line breaks.
func ParseKeygenFile(raw []byte) (*KeygenFile, error) {
	if len(raw) > MaxKeygenFileSize {
		return nil, fmt.Errorf("it is larger than %d bytes", MaxKeygenFileSize)
	}
	label, body, _ := textenc.Armored(textenc.Decode(raw))
	prefix := map[string]string{"LICENSEFILE": "license/", "MACHINEFILE": "machine/"}[label]
	if prefix == "" {
		return nil, ErrNotKeygenFile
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
		f.body = parts[0]
	case len(parts) == 3 && len(parts[0]) >= aes.BlockSize && len(parts[1]) == gcmNonceSize && len(parts[2]) == gcmTagSize:
		f.Encrypted, f.nonce = true, parts[1]
		f.body = slices.Concat(parts[0], parts[2])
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

// Sealed returns what is needed to open the file later, without its signature.
func (f *KeygenFile) Sealed() KeygenSealed {
	s := KeygenSealed{body: f.body, encrypted: f.Encrypted}
	copy(s.head[:], f.body)
	copy(s.counter[:], f.nonce)
	s.counter[aes.BlockSize-1] = 2 // where GCM starts for a 12-byte nonce
	return s
}

// KeygenSealed is a file's document before it is opened.
type KeygenSealed struct {
	counter, head [aes.BlockSize]byte
	body          []byte
	encrypted     bool
}

// A KeygenOpener tries one secret on files. It is not safe for concurrent use.
type KeygenOpener struct {
	block  cipher.Block
	stream [aes.BlockSize]byte
}

// NewKeygenOpener returns the opener of a license's files. The fingerprint is
// "" for a license file.
func NewKeygenOpener(key, fingerprint string) *KeygenOpener {
	secret := sha256.Sum256([]byte(key + fingerprint))
	block, _ := aes.NewCipher(secret[:]) // the size is right
	return &KeygenOpener{block: block}
}

// Open returns the document, or false if it is encrypted under another secret.
// That answer costs one AES block: a document starts with a brace and ASCII,
// which a wrong secret yields once in eight million tries.
func (o *KeygenOpener) Open(s *KeygenSealed) ([]byte, bool) {
	if !s.encrypted {
		return s.body, true
	}
	o.block.Encrypt(o.stream[:], s.counter[:])
	le := binary.LittleEndian
	first, second := le.Uint64(o.stream[:])^le.Uint64(s.head[:]), le.Uint64(o.stream[8:])^le.Uint64(s.head[8:])
	if first&0xff != '{' || (first|second)&0x8080808080808080 != 0 {
		return nil, false
	}
	gcm, err := cipher.NewGCM(o.block)
	if err != nil {
		return nil, false
	}
	document, err := gcm.Open(nil, s.counter[:gcmNonceSize], s.body, nil)
	return document, err == nil
}
