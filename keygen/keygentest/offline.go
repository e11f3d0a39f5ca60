package keygentest

import (
	"cmp"
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Signer makes signed keys and files under one of Keygen's schemes.
type Signer struct {
	scheme, alg string
	key         crypto.Signer
	options     crypto.SignerOpts
}

// NewSigner makes a key pair for a scheme such as "ED25519_SIGN". It panics if
// the scheme is unknown.
func NewSigner(scheme string) *Signer {
	switch scheme {
	case "ED25519_SIGN":
		return &Signer{scheme, "ed25519", newKey(), crypto.Hash(0)}
	case "ECDSA_P256_SIGN":
		return &Signer{scheme, "ecdsa-p256", surely(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), crypto.SHA256}
	case "RSA_2048_PKCS1_SIGN_V2", "RSA_2048_JWT_RS256":
		return &Signer{scheme, "rsa-sha256", surely(rsa.GenerateKey(rand.Reader, 2048)), crypto.SHA256}
	case "RSA_2048_PKCS1_PSS_SIGN_V2":
		return &Signer{scheme, "rsa-pss-sha256", surely(rsa.GenerateKey(rand.Reader, 2048)), &rsa.PSSOptions{Hash: crypto.SHA256}}
	}
	panic("keygentest: unknown scheme " + scheme)
}

// Signer signs with the account's Ed25519 key.
func (s *Server) Signer() *Signer {
	return &Signer{"ED25519_SIGN", "ed25519", s.key, crypto.Hash(0)}
}

func surely[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// PublicKey returns the public key as base64 of its DER form.
func (s *Signer) PublicKey() string {
	return base64.StdEncoding.EncodeToString(surely(x509.MarshalPKIXPublicKey(s.key.Public())))
}

func (s *Signer) signature(text string) []byte {
	if key, ok := s.key.(ed25519.PrivateKey); ok {
		return ed25519.Sign(key, []byte(text))
	}
	sum := sha256.Sum256([]byte(text))
	return surely(s.key.Sign(rand.Reader, sum[:], s.options))
}

// Key returns a signed key that embeds data.
func (s *Signer) Key(data string) string {
	encode, prefix := base64.URLEncoding.EncodeToString, "key/"
	if s.scheme == "RSA_2048_JWT_RS256" {
		encode = base64.RawURLEncoding.EncodeToString
		prefix = encode([]byte(`{"alg":"RS256"}`)) + "."
	}
	text := prefix + encode([]byte(data))
	return text + "." + encode(s.signature(text))
}

// KeyData returns what Keygen embeds in a key by default.
func KeyData(id, product string, expiry time.Time) string {
	return fmt.Sprintf(`{"account":{"id":"account"},"product":{"id":%q},"policy":{"id":"policy","duration":null},"user":null,`+
		`"license":{"id":%q,"created":"2000-01-01T00:00:00.000Z","expiry":%s}}`, product, id, fileTime(expiry))
}

// A File is a license as it is checked out.
type File struct {
	ID, Key, Product string
	Entitlements     []string
	Suspended        bool
	MaxUses          *int
	Metadata         map[string]string
	// Expiry is the license's and FileExpiry the file's. Zero means never.
	Expiry, FileExpiry time.Time
	// Issued is now by default.
	Issued time.Time
	// Fingerprint makes it a machine file.
	Fingerprint string
	Encrypt     bool
	// Environment is an id. With EnvironmentCode, the file includes that environment.
	Environment, EnvironmentCode string
}

func fileTime(t time.Time) string {
	if t.IsZero() {
		return "null"
	}
	return t.UTC().Format(`"2006-01-02T15:04:05.000Z"`)
}

func (f File) document() string {
	environment := "null"
	if f.Environment != "" {
		environment = fmt.Sprintf(`{"type":"environments","id":%q}`, f.Environment)
	}
	data := fmt.Sprintf(`{"id":%q,"type":"licenses","attributes":{"key":%q,"expiry":%s,"suspended":%t,"uses":0,"maxUses":%s,"metadata":%s},`+
		`"relationships":{"product":{"data":{"type":"products","id":%q}},"environment":{"data":%s}}}`,
		f.ID, f.Key, fileTime(f.Expiry), f.Suspended, surely(json.Marshal(f.MaxUses)), surely(json.Marshal(f.Metadata)), f.Product, environment)
	var included []string
	if f.EnvironmentCode != "" {
		included = append(included, fmt.Sprintf(`{"id":%q,"type":"environments","attributes":{"code":%q}}`, f.Environment, f.EnvironmentCode))
	}
	for _, code := range f.Entitlements {
		included = append(included, fmt.Sprintf(`{"id":"entitlement","type":"entitlements","attributes":{"code":%q}}`, code))
	}
	if f.Fingerprint != "" {
		included = append(included, data)
		data = fmt.Sprintf(`{"id":"machine","type":"machines","attributes":{"fingerprint":%q},`+
			`"relationships":{"license":{"data":{"type":"licenses","id":%q}}}}`, f.Fingerprint, f.ID)
	}
	return fmt.Sprintf(`{"data":%s,"included":[%s],"meta":{"issued":%s,"expiry":%s}}`,
		data, strings.Join(included, ","), fileTime(cmp.Or(f.Issued, time.Now())), fileTime(f.FileExpiry))
}

// File returns the text of a license file or a machine file.
func (s *Signer) File(f File) string {
	encode, document := base64.StdEncoding.EncodeToString, []byte(f.document())
	kind, enc, alg := "license", encode(document), "base64+"
	if f.Fingerprint != "" {
		kind = "machine"
	}
	if f.Encrypt {
		secret := sha256.Sum256([]byte(f.Key + f.Fingerprint))
		sealed := surely(cipher.NewGCMWithRandomNonce(surely(aes.NewCipher(secret[:])))).Seal(nil, nil, document, nil)
		tag := len(sealed) - 16
		enc, alg = encode(sealed[12:tag])+"."+encode(sealed[:12])+"."+encode(sealed[tag:]), "aes-256-gcm+"
	}
	body := encode(fmt.Appendf(nil, `{"enc":%q,"sig":%q,"alg":%q}`, enc, encode(s.signature(kind+"/"+enc)), alg+s.alg))
	var lines strings.Builder
	for line := range slices.Chunk([]byte(body), 60) {
		lines.WriteString(string(line) + "\n")
	}
	return fmt.Sprintf("-----BEGIN %s FILE-----\n%s-----END %[1]s FILE-----\n", strings.ToUpper(kind), lines.String())
}
