package offline

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// An index is the genuine files of a directory at one moment. It never changes.
type index struct {
	// scope is new for each index, so results from an older one are never found.
	scope cache.Digest
	plain map[[sha256.Size]byte][]*keygen.Document
	// Encrypted files do not say whose they are, so each has to be tried.
	licenses, machines []encryptedFile
	// hasMachines is set if the fingerprint can matter.
	hasMachines bool
}

func newIndex(files map[string]*file) *index {
	s := &index{scope: cache.Sum(rand.Text()), plain: map[[sha256.Size]byte][]*keygen.Document{}}
	for _, f := range files {
		switch {
		case f.err != nil:
			continue
		case f.document != nil:
			s.plain[f.document.KeyHash] = append(s.plain[f.document.KeyHash], f.document)
		case f.machine:
			s.machines = append(s.machines, f.encrypted)
		default:
			s.licenses = append(s.licenses, f.encrypted)
		}
		s.hasMachines = s.hasMachines || f.machine
	}
	return s
}

// find returns the latest document that is for one of keys and holds on this
// machine. It returns neither a document nor an error if the keys have no file.
func (s *index) find(keys []string, fingerprint string) (best *keygen.Document, err error) {
	machine := sha256.Sum256([]byte(fingerprint))
	for _, key := range keys {
		hash := sha256.Sum256([]byte(key))
		consider := func(d *keygen.Document) {
			switch bound := d.License.MachineHash; {
			case d.KeyHash != hash:
			case bound != nil && (fingerprint == "" || *bound != machine):
				err = verify.ErrMachine
			case best == nil, d.Issued.After(best.Issued), d.Issued.Equal(best.Issued) && d.Suspended:
				best = d
			}
		}
		try := func(files []encryptedFile, o *opener) {
			for i := range files {
				text, ok := o.open(&files[i])
				if !ok {
					continue
				}
				if d, fault := keygen.ReadDocument(text); fault != nil {
					err = fmt.Errorf("%w: its file cannot be used: %w", verify.ErrRefused, fault)
				} else {
					consider(d)
				}
			}
		}
		for _, d := range s.plain[hash] {
			consider(d)
		}
		try(s.licenses, newOpener(key, ""))
		if fingerprint != "" {
			try(s.machines, newOpener(key, fingerprint))
		}
	}
	if best != nil {
		return best, nil
	}
	return nil, err
}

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
