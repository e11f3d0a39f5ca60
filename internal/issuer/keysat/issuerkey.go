package keysat

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

// The names of an issuer's key files.
const (
	PrivateKeyFile = "issuer.key"
	PublicKeyFile  = "issuer.pub"
)

// CreateIssuer makes a key pair in dir. If either file is already there it
// changes nothing, and the error matches [fs.ErrExist].
func CreateIssuer(dir string) (ed25519.PrivateKey, error) {
	for _, name := range []string{PrivateKeyFile, PublicKeyFile} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return nil, fmt.Errorf("%s: %w", filepath.Join(dir, name), fs.ErrExist)
		}
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	privateDER, privateErr := x509.MarshalPKCS8PrivateKey(private)
	publicDER, publicErr := x509.MarshalPKIXPublicKey(public)
	if err := errors.Join(privateErr, publicErr, os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	write := func(name string, mode fs.FileMode, label string, der []byte) error {
		return atomicfile.Create(filepath.Join(dir, name), mode, pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
	}
	if err := write(PrivateKeyFile, 0o600, "PRIVATE KEY", privateDER); err != nil {
		return nil, err
	}
	return private, write(PublicKeyFile, 0o644, "PUBLIC KEY", publicDER)
}

// ParseIssuer reads an Ed25519 private key in PKCS #8 PEM, or as Biscuit's libraries print one.
func ParseIssuer(text []byte) (ed25519.PrivateKey, error) {
	if digits, ok := strings.CutPrefix(textenc.Trim(textenc.Decode(text)), "ed25519-private/"); ok {
		if seed, err := hex.DecodeString(digits); err == nil && len(seed) == ed25519.SeedSize {
			return ed25519.NewKeyFromSeed(seed), nil
		}
	}
	label, body, _ := textenc.Armored(textenc.Decode(text))
	if label == "ENCRYPTEDPRIVATEKEY" {
		return nil, errors.New("the key has a passphrase; decrypt it first, for example with `openssl pkey`")
	}
	if der, err := textenc.Base64(body); err == nil {
		key, _ := x509.ParsePKCS8PrivateKey(der)
		if private, ok := key.(ed25519.PrivateKey); ok {
			return private, nil
		}
	}
	if _, err := verify.ParsePublicKey(text); err == nil && label != "" {
		return nil, errors.New("this is a public key; issuing needs the private one (issuer.key)")
	}
	return nil, errors.New("not an Ed25519 private key in PKCS #8 PEM; `license keygen` makes one")
}
