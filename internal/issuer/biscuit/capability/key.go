package capability

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/verify"
)

// An algorithm has the number that a token gives it.
type algorithm uint8

const (
	algorithmEd25519 algorithm = iota
	algorithmP256
)

var algorithms = [...]struct {
	name    string
	keySize int
}{
	algorithmEd25519: {"ed25519", ed25519.PublicKeySize},
	algorithmP256:    {"secp256r1", 33}, // a compressed point
}

const (
	secretSize = 32 // for both algorithms

	// An ECDSA signature in DER varies in length. One that is no longer than a
	// SHA-256 is contrived, and could not be told from a block's id when revoked.
	shortestSignature = sha256.Size + 1
	longestSignature  = 72
)

// A publicKey is a key as a token holds it. Keys compare with ==, and the zero
// value is no key.
type publicKey struct {
	algorithm algorithm
	bytes     string
}

// String returns the key as Datalog.
func (k publicKey) String() string {
	return algorithms[k.algorithm].name + "/" + hex.EncodeToString([]byte(k.bytes))
}

func parsePublicKey(text string) (publicKey, bool) {
	name, digits, _ := strings.Cut(text, "/")
	raw, err := hex.DecodeString(digits)
	for a, known := range algorithms {
		if err == nil && known.name == name && known.keySize == len(raw) {
			return publicKey{algorithm(a), string(raw)}, true
		}
	}
	return publicKey{}, false
}

var errWrongLength = malformed("a key, a signature or the proof of the token has the wrong length")

func (r *reader) publicKey(raw []byte) publicKey {
	m := r.message(raw, keySchema)
	a, key := m.get(keyAlgorithm).number, m.get(keyBytes).data
	switch {
	case a >= uint64(len(algorithms)):
		r.fail(ErrNewerDatalog)
	case len(key) != algorithms[a].keySize:
		r.fail(errWrongLength)
	default:
		return publicKey{algorithm(a), string(key)}
	}
	return publicKey{}
}

func (k publicKey) encode() []byte {
	return slices.Concat(numberField(keyAlgorithm, uint64(k.algorithm)), dataField(keyBytes, []byte(k.bytes)))
}

// fits reports whether a signature of the algorithm can have this length.
func (a algorithm) fits(signature []byte) bool {
	if a == algorithmEd25519 {
		return len(signature) == ed25519.SignatureSize
	}
	return shortestSignature <= len(signature) && len(signature) <= longestSignature
}

func (k publicKey) verifies(payload, signature []byte) bool {
	if k.algorithm == algorithmEd25519 {
		return len(k.bytes) == ed25519.PublicKeySize && ed25519.Verify([]byte(k.bytes), payload, signature)
	}
	key, err := verify.ParsePublicKey([]byte(k.String()))
	return err == nil && key.Verify(verify.ECDSAP256, payload, signature)
}

// forgeable reports whether anyone can sign for the key, as for an Ed25519 key of all zeros.
func (k publicKey) forgeable() bool {
	if k.algorithm != algorithmEd25519 {
		return false
	}
	_, err := verify.NewPublicKey(ed25519.PublicKey(k.bytes))
	return err != nil
}

// CheckRootKeys returns an error if a key is of a kind that signs no tokens.
func CheckRootKeys(keys []verify.PublicKey) error {
	for _, key := range keys {
		if !key.Supports(verify.Ed25519) && !key.Supports(verify.ECDSAP256) {
			return errors.New("tokens are signed with Ed25519 or P-256, and this is another kind of key")
		}
	}
	return nil
}

// A signer is a private key of either algorithm.
type signer struct {
	public publicKey
	secret []byte
	sign   func(payload []byte) ([]byte, error)
}

func ed25519Signer(key ed25519.PrivateKey) signer {
	return signer{
		public: publicKey{algorithmEd25519, string(key[ed25519.SeedSize:])},
		secret: key.Seed(),
		sign:   func(payload []byte) ([]byte, error) { return ed25519.Sign(key, payload), nil },
	}
}

func issuerSigner(key ed25519.PrivateKey) (signer, error) {
	if len(key) != ed25519.PrivateKeySize {
		return signer{}, errors.New("the signing key is not an Ed25519 key")
	}
	return ed25519Signer(key), nil
}

// newSigner takes a secret of secretSize bytes.
func newSigner(a algorithm, secret []byte) (signer, error) {
	if a == algorithmEd25519 {
		return ed25519Signer(ed25519.NewKeyFromSeed(secret)), nil
	}
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret)
	if err != nil {
		return signer{}, err
	}
	point, err := key.PublicKey.Bytes() // 4, x, y
	if err != nil {
		return signer{}, err
	}
	compressed := slices.Concat([]byte{2 + point[64]%2}, point[1:33])
	sign := func(payload []byte) ([]byte, error) {
		sum := sha256.Sum256(payload)
		return ecdsa.SignASN1(rand.Reader, key, sum[:])
	}
	return signer{publicKey{algorithmP256, string(compressed)}, secret, sign}, nil
}
