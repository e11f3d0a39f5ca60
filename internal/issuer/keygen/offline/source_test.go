package offline

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"golang.org/x/text/encoding/unicode"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type rig struct {
	t      testing.TB
	source *Source
	now    time.Time
}

func newRig(t testing.TB, publicKey string, config Config) *rig {
	memory := must(issuer.NewMemory(1 << 20))
	t.Cleanup(memory.Close)
	config.PublicKeys, config.Log = []verify.PublicKey{must(verify.ParsePublicKey([]byte(publicKey)))}, zap.NewNop()
	s := must(New(config, memory))
	t.Cleanup(s.Close)
	return &rig{t, s, time.Now()}
}

func (r *rig) want(key, fingerprint string, want error) *verify.License {
	r.t.Helper()
	lic, err := r.source.Resolve(r.t.Context(), &issuer.Query{Key: key, Digest: cache.Sum(key), Fingerprint: fingerprint, Now: r.now})
	if !errors.Is(err, want) {
		r.t.Fatalf("got %v, want %v", err, want)
	}
	return lic
}

func dirWith(t testing.TB, files ...string) string {
	dir := t.TempDir()
	for i, text := range files {
		if err := os.WriteFile(filepath.Join(dir, fmt.Sprint(i, ".lic")), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestSchemes(t *testing.T) {
	for _, scheme := range []string{"ED25519_SIGN", "ECDSA_P256_SIGN", "RSA_2048_PKCS1_SIGN_V2", "RSA_2048_PKCS1_PSS_SIGN_V2", "RSA_2048_JWT_RS256"} {
		t.Run(scheme, func(t *testing.T) {
			s := keygentest.NewSigner(scheme)
			data := keygentest.KeyData("a", "p", time.Time{})
			suspended := s.Key(keygentest.KeyData("b", "p", time.Time{}))
			dir := dirWith(t, s.File(keygentest.File{ID: "b", Key: suspended, Product: "p", Suspended: true, Encrypt: true}))
			r := newRig(t, s.PublicKey(), Config{Products: []string{"p"}, Dir: dir})
			r.want(s.Key(data), "", nil)
			r.want(keygentest.NewSigner(scheme).Key(data), "", verify.ErrSignature)
			r.want(s.Key(keygentest.KeyData("a", "other", time.Time{})), "", verify.ErrProduct)
			for _, key := range append(spellings(suspended, must(verify.ParseKeygenKey(suspended))), suspended+"=", strings.TrimRight(suspended, "=")) {
				r.want(key, "", verify.ErrSuspended)
			}
			if strings.Contains(scheme, "PKCS1") {
				newRig(t, s.PublicKey(), Config{Schemes: []string{"RSA_2048_JWT_RS256"}}).want(s.Key(data), "", verify.ErrSignature)
			}
		})
	}
}

func TestCustomData(t *testing.T) {
	s, jwt := keygentest.NewSigner("ED25519_SIGN"), keygentest.NewSigner("RSA_2048_JWT_RS256")
	paths := Layout{License: "id", Product: "sku", Expiry: "t.end", Entitlements: "can"}
	for _, c := range []struct {
		signer *keygentest.Signer
		layout Layout
		data   string
		want   error
	}{
		{s, Layout{}, "a@example.com", verify.ErrRefused},
		{s, Layout{Opaque: true}, "a@example.com", verify.ErrProduct},
		{s, Layout{Opaque: true, AssumeProduct: "p"}, "a@example.com", nil},
		{s, Layout{Opaque: true, AssumeProduct: "p"}, `{"product":"other"}`, verify.ErrRefused},
		{s, paths, `{"id":7,"sku":"P","t":{"end":""},"can":["A"]}`, nil},
		{s, paths, `{"id":7,"sku":"p"}`, verify.ErrRefused},
		{s, paths, `{"id":7,"sku":"p","t":{"end":"soon"}}`, verify.ErrRefused},
		{jwt, Layout{}, `{"sub":"a"}`, verify.ErrProduct},
		{jwt, Layout{AssumeProduct: "p"}, `{"sub":"a","nbf":1}`, nil},
		{jwt, Layout{AssumeProduct: "p"}, `{"sub":"a","nbf":99999999999}`, verify.ErrRefused},
	} {
		t.Run(c.data, func(t *testing.T) {
			newRig(t, c.signer.PublicKey(), Config{Products: []string{"p"}, Layout: c.layout}).want(c.signer.Key(c.data), "", c.want)
		})
	}
}

func TestSavedForms(t *testing.T) {
	s := keygentest.NewSigner("ED25519_SIGN")
	text := s.File(keygentest.File{ID: "a", Key: "K"})
	for _, saved := range []string{
		strings.ReplaceAll(text, "\n", "\r\n"), "\ufeff" + text, strings.ReplaceAll(text, "\n", ""), strings.ReplaceAll(text, "\n", " \n\t"),
		must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)),
	} {
		newRig(t, s.PublicKey(), Config{Dir: dirWith(t, "not a license", saved)}).want("K", "", nil)
	}
}

func TestLatestFileWins(t *testing.T) {
	s := keygentest.NewSigner("ED25519_SIGN")
	earlier := time.Now().Add(-time.Hour)
	r := newRig(t, s.PublicKey(), Config{Dir: dirWith(t,
		s.File(keygentest.File{ID: "a", Key: "A", Issued: earlier}),
		s.File(keygentest.File{ID: "a", Key: "A", Suspended: true, Encrypt: true}),
		s.File(keygentest.File{ID: "b", Key: "B", Issued: earlier, Suspended: true}),
		s.File(keygentest.File{ID: "b", Key: "B"}),
		s.File(keygentest.File{ID: "c", Key: "C", Fingerprint: "one"}),
		s.File(keygentest.File{ID: "c", Key: "C", Fingerprint: "two", Encrypt: true}),
	)})
	r.want("A", "", verify.ErrSuspended)
	r.want("B", "one", nil)
	r.want("C", "one", nil)
	r.want("C", "two", nil)
	r.want("C", "three", verify.ErrMachine)
	r.want("Ctwo", "", verify.ErrUnknown)
	r.want("Ct", "wo", verify.ErrUnknown)
}

func BenchmarkWrongKeyAmong10000EncryptedFiles(b *testing.B) {
	s := keygentest.NewSigner("ED25519_SIGN")
	files := &index{}
	for i := range 10_000 {
		text := s.File(keygentest.File{ID: "a", Key: fmt.Sprint("K", i), Encrypt: true})
		files.licenses = append(files.licenses, newEncryptedFile(must(verify.ParseKeygenFile([]byte(text)))))
	}
	for b.Loop() {
		if d, err := files.find([]string{"wrong"}, ""); d != nil || err != nil {
			b.Fatal(d, err)
		}
	}
}

func FuzzKeysAndFiles(f *testing.F) {
	s := keygentest.NewSigner("ED25519_SIGN")
	data := keygentest.KeyData("a", "p", time.Now())
	for _, seed := range []string{data, s.Key(data), s.File(keygentest.File{ID: "a", Key: "K"}), s.File(keygentest.File{Key: "K", Encrypt: true})} {
		f.Add(seed)
	}
	otherKey := must(verify.ParsePublicKey([]byte(keygentest.NewSigner("ED25519_SIGN").PublicKey())))
	f.Fuzz(func(t *testing.T, text string) {
		if k, err := verify.ParseKeygenKey(text); err == nil && len(spellings(text, k)) == 0 {
			t.Error("a key with no spelling")
		}
		if terms, err := (Layout{}).Read(&verify.KeygenKey{Data: []byte(text), JWT: true}); err == nil && terms.License.ID == "" {
			t.Error("a key with no license")
		}
		if d, err := keygen.ReadDocument([]byte(text)); err == nil && d.License.ID == "" {
			t.Error("a document with no license")
		}
		if new(file).parse([]byte(text), []verify.PublicKey{otherKey}) == nil {
			t.Error("another account's file was accepted")
		}
	})
}
