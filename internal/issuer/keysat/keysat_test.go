package keysat

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/verify"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newIssuer() (ed25519.PrivateKey, verify.PublicKey) {
	public, private, _ := ed25519.GenerateKey(nil)
	return private, must(verify.NewPublicKey(public))
}

func TestIssuedKeySaysItsTerms(t *testing.T) {
	private, public := newIssuer()
	terms := Terms{uuid.New(), uuid.New(), time.Unix(1e9, 0), time.Unix(2e9, 0), true, "machine", []string{"pro", "é,x"}}
	lic := must(verify.VerifyLIC1(must(Issue(private, terms)), public))
	if lic.ID != terms.ID.String() || lic.Product != terms.Product.String() || !lic.IssuedAt.Equal(terms.IssuedAt) ||
		!lic.ExpiresAt.Equal(terms.ExpiresAt) || !lic.Trial || !slices.Equal(lic.Entitlements.List(), terms.Entitlements) ||
		lic.Check(terms.IssuedAt, "machine") != nil || !errors.Is(lic.Check(terms.IssuedAt, "other"), verify.ErrMachine) {
		t.Errorf("got %+v, want %+v", lic, terms)
	}
	if lic := must(verify.VerifyLIC1(must(Issue(private, Terms{ExpiresAt: time.Unix(0, 0)})), public)); !lic.Expired(time.Now()) {
		t.Error("an expiry at the epoch means never")
	}
	for _, codes := range [][]string{{""}, {"\xff"}, {strings.Repeat("x", 256)}, slices.Repeat([]string{"x"}, 256)} {
		if _, err := Issue(private, Terms{Entitlements: codes}); err == nil {
			t.Errorf("%.8q is accepted", codes)
		}
	}
}

func TestCachedLicenseIsAsVerified(t *testing.T) {
	private, public := newIssuer()
	memory := must(issuer.NewMemory(1 << 20))
	defer memory.Close()
	s := NewSource(Config{PublicKeys: []verify.PublicKey{public}}, memory)
	for _, terms := range []Terms{
		{},
		{ExpiresAt: time.Unix(1<<40, 0)},
		{uuid.New(), uuid.New(), time.Unix(1e9, 0), time.Unix(2e9, 0), true, "machine", []string{"pro", "é,x"}},
	} {
		key := must(Issue(private, terms))
		want := must(verify.VerifyLIC1(key, public))
		for range 2 {
			if got := must(s.Resolve(t.Context(), &issuer.Query{Key: key, Digest: cache.Sum(key)})); !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v, want %+v", got, want)
			}
		}
	}
}

// The sources share one memory, so a verdict must not leak between settings.
func TestSource(t *testing.T) {
	private, public := newIssuer()
	_, other := newIssuer()
	product, keys := uuid.New(), []verify.PublicKey{other, public}
	key := must(Issue(private, Terms{Product: product, Trial: true}))
	memory := must(issuer.NewMemory(1 << 20))
	defer memory.Close()
	for i, c := range []struct {
		config Config
		want   error
	}{
		{Config{PublicKeys: keys}, nil},
		{Config{PublicKeys: keys[:1]}, verify.ErrSignature},
		{Config{PublicKeys: keys, Products: []string{uuid.NewString()}}, verify.ErrProduct},
		{Config{PublicKeys: keys, Products: []string{}}, verify.ErrProduct},
		{Config{PublicKeys: keys, DenyTrials: true}, errTrial},
		{Config{PublicKeys: keys, Products: []string{product.String()}}, nil},
	} {
		s, q := NewSource(c.config, memory), &issuer.Query{Key: key, Digest: cache.Sum(key)}
		_, err := s.Resolve(t.Context(), q)
		hits := memory.Positive.Hits() + memory.Negative.Hits()
		_, again := s.Resolve(t.Context(), q)
		cached := memory.Positive.Hits()+memory.Negative.Hits() == hits+1
		if !errors.Is(err, c.want) || !errors.Is(again, c.want) || !cached || s.Knows(t.Context(), q) != (err == nil) {
			t.Errorf("case %d: got %v, want %v and one verification", i, err, c.want)
		}
	}
}

func TestProductID(t *testing.T) {
	const id = "0a1b2c3d-0000-4000-8000-00000000abcd"
	for product, want := range map[string]string{
		strings.ToUpper(id): id,
		"My App\t":          "9cc67e1e-97c8-5d3f-a5dd-8391c2a1ecab", // in issued keys, so it can never change
		"":                  "",
		"any":               "",
		id[:35]:             "",
	} {
		if got, err := ProductID(product); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%q: got %v, %v", product, got, err)
		}
	}
}

func TestProductNamesAreNormalized(t *testing.T) {
	for typed, name := range map[string]string{"Cafe\u0301": "caf\u00e9", "\uff2dy\u00a0App": "my app", "o\ufb03ce": "office"} {
		if got, want := must(ProductID(typed)), must(ProductID(name)); got != want {
			t.Errorf("%+q: got %v, want %v", typed, got, want)
		}
	}
}

func TestIssuerFiles(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "keys")
	private := must(CreateIssuer(dir))
	if _, err := CreateIssuer(dir); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a second issuer: got %v", err)
	}
	privatePEM, publicPEM := must(os.ReadFile(filepath.Join(dir, PrivateKeyFile))), must(os.ReadFile(filepath.Join(dir, PublicKeyFile)))
	saved := append([]byte("\ufeff"), bytes.ReplaceAll(privatePEM, []byte("\n"), []byte("\r\n"))...)
	if got, err := ParseIssuer(saved); !private.Equal(got) {
		t.Errorf("got another key, or %v", err)
	}
	if _, err := verify.VerifyLIC1(must(Issue(private, Terms{})), must(verify.ParsePublicKey(publicPEM))); err != nil {
		t.Error(err)
	}
	if mode := must(os.Stat(filepath.Join(dir, PrivateKeyFile))).Mode(); mode != 0o600 {
		t.Errorf("the private key has mode %v", mode)
	}
	for _, text := range [][]byte{publicPEM, nil, privatePEM[:60]} {
		if _, err := ParseIssuer(text); err == nil {
			t.Errorf("%q is accepted", text)
		}
	}
}
