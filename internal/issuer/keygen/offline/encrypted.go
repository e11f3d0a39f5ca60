package offline

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"

	"github.com/tollgate-gateway/tollgate/verify"
)

// An encryptedFile is laid out so that many can be tried quickly.
type encryptedFile struct {
	counter, head [aes.BlockSize]byte
	file          *verify.KeygenFile
}

func newEncryptedFile(f *verify.KeygenFile) encryptedFile {
	s := encryptedFile{file: &verify.KeygenFile{Encrypted: true, Body: f.Body, Nonce: f.Nonce}} // less its signed text
	copy(s.head[:], f.Body)
	copy(s.counter[:], f.Nonce)
	s.counter[aes.BlockSize-1] = 2 // where GCM starts for a 12-byte nonce
	return s
}

// An opener tries one secret on files. It is not safe for concurrent use.
type opener struct {
	key, fingerprint string
	block            cipher.Block
	stream           [aes.BlockSize]byte
}

func newOpener(key, fingerprint string) *opener {
	secret := sha256.Sum256([]byte(key + fingerprint))
	block, _ := aes.NewCipher(secret[:]) // the size is right
	return &opener{key: key, fingerprint: fingerprint, block: block}
}

// open returns the document, or false if it is encrypted under another secret.
// That answer costs one AES block: a document starts with a brace and ASCII,
// which a wrong secret yields once in eight million tries.
func (o *opener) open(s *encryptedFile) ([]byte, bool) {
	o.block.Encrypt(o.stream[:], s.counter[:])
	le := binary.LittleEndian
	first, second := le.Uint64(o.stream[:])^le.Uint64(s.head[:]), le.Uint64(o.stream[8:])^le.Uint64(s.head[8:])
	if first&0xff != '{' || (first|second)&0x8080808080808080 != 0 {
		return nil, false
	}
	return s.file.Open(o.key, o.fingerprint)
}
