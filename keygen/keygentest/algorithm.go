package keygentest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"regexp"
	"sync"
)

// lazyKeys are an account's other keys, made when first needed since RSA is slow.
type lazyKeys struct {
	ecdsa func() (*ecdsa.PrivateKey, error)
	rsa   func() (*rsa.PrivateKey, error)
}

func newLazyKeys() lazyKeys {
	return lazyKeys{
		sync.OnceValues(func() (*ecdsa.PrivateKey, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }),
		sync.OnceValues(func() (*rsa.PrivateKey, error) { return rsa.GenerateKey(rand.Reader, 2048) }),
	}
}

var acceptSignature = regexp.MustCompile(`^(?:(?:keyid="[^"]+",\s*)?algorithm="(ed25519|ecdsa-p256|rsa-sha256|rsa-pss-sha256)")?$`)

// An accountSigner is the account's key for one algorithm.
type accountSigner struct {
	algorithm string
	crypto.Signer
}

func (s *Server) signerFor(algorithm string) accountSigner {
	signer := accountSigner{algorithm, s.key}
	var err error
	switch algorithm {
	case "ecdsa-p256":
		signer.Signer, err = s.lazyKeys.ecdsa()
	case "rsa-sha256", "rsa-pss-sha256":
		signer.Signer, err = s.lazyKeys.rsa()
	default:
		signer.algorithm = "ed25519"
	}
	if err != nil {
		panic(err)
	}
	return signer
}

func (a accountSigner) signText(text string) []byte {
	if key, ok := a.Signer.(ed25519.PrivateKey); ok {
		return ed25519.Sign(key, []byte(text))
	}
	var options crypto.SignerOpts = crypto.SHA256
	if a.algorithm == "rsa-pss-sha256" {
		options = &rsa.PSSOptions{Hash: crypto.SHA256} // the longest salt
	}
	sum := sha256.Sum256([]byte(text))
	signature, err := a.Sign(rand.Reader, sum[:], options)
	if err != nil {
		panic(err)
	}
	return signature
}

// PublicKeyFor returns, as PEM, the key that verifies answers signed with
// "ed25519", "ecdsa-p256", "rsa-sha256" or "rsa-pss-sha256".
func (s *Server) PublicKeyFor(algorithm string) string {
	der, _ := x509.MarshalPKIXPublicKey(s.signerFor(algorithm).Public()) // all three kinds encode
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
}
