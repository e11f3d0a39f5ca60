package speed

import (
	"bufio"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"math"
	random "math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

var (
	issuer       = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	entitlements = []string{"api", "export", "support"}
	keysatBlock  = fmt.Sprintf("keysat {\npublic_key %x\nproduct acme\n}", issuer.Public())
	product      = must(keysat.ProductID("acme"))
	nextYear     = time.Now().AddDate(1, 0, 0)
)

func issue() string {
	return must(keysat.Issue(issuer, keysat.Terms{ID: uuid.New(), Product: product, IssuedAt: time.Now(), ExpiresAt: nextYear, Entitlements: entitlements}))
}

func keygenBlock(kg *keygentest.Server, options ...string) string {
	return fmt.Sprintf("keygen {\nurl %s\naccount %s\npublic_key %s\nproduct %s\ntoken %s\n%s\n}",
		kg.URL, kg.Account, kg.PublicKey, kg.Product, kg.Token, strings.Join(options, "\n"))
}

func keygenKey(kg *keygentest.Server) string {
	return kg.Add(keygentest.License{Entitlements: entitlements, Expiry: nextYear}).Key
}

// newJWT returns an RS256 token, and the key that verifies it.
func newJWT() (token, publicKey string) {
	key, encode := must(rsa.GenerateKey(rand.Reader, 2048)), base64.RawURLEncoding.EncodeToString
	token = encode([]byte(`{"alg":"RS256","typ":"JWT"}`)) + "." + encode(fmt.Appendf(nil, `{"sub":%q}`, uuid.New()))
	digest := sha256.Sum256([]byte(token))
	return token + "." + encode(must(rsa.SignPKCS1v15(nil, key, crypto.SHA256, digest[:]))),
		string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(key.Public()))}))
}

// A keyList is a file of keys of one length, which wrk sends in turn.
type keyList struct {
	path  string
	first string
	// sent goes on past count when the list starts again.
	count, sent int
}

func listOf(b *testing.B, count int, key func() string) keyList {
	list := keyList{path: filepath.Join(b.TempDir(), "keys"), first: key(), count: count}
	file := must(os.Create(list.path))
	defer file.Close()
	w := bufio.NewWriter(file)
	fmt.Fprintln(w, list.first)
	for range count - 1 {
		fmt.Fprintln(w, key())
	}
	if err := w.Flush(); err != nil {
		b.Fatal(err)
	}
	return list
}

// zipf returns count draws from the list, in which the nth key comes about 1/n as often as the first.
func (list keyList) zipf(b *testing.B, count int) keyList {
	keys, source := list.all(), random.New(random.NewPCG(1, 1))
	return listOf(b, count, func() string { return keys[int(math.Pow(float64(len(keys)+1), source.Float64()))-1] })
}

func (list keyList) all() []string { return strings.Fields(string(must(os.ReadFile(list.path)))) }

func only(b *testing.B, key string) keyList { return listOf(b, 1, func() string { return key }) }
