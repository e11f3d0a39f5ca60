package cache_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
)

type item int

func (item) Size() int64 { return 1000 }

func newMemory(t *testing.T, maxBytes int64) *cache.Memory {
	t.Helper()
	m, err := cache.NewMemory(maxBytes)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return m
}

func TestMemoryIsBoundedAndNeverStale(t *testing.T) {
	m := newMemory(t, 50_000)
	for i := range 2000 {
		d := cache.Sum(strconv.Itoa(i % 300))
		m.Set(d, item(i), 0)
		if got := m.Get(d); got != item(i) && (got != nil || i < 30) {
			t.Fatalf("set %d, got %v", i, got)
		}
	}
	if n := m.Bytes(); n < 25_000 || n > 50_000 {
		t.Errorf("holds %d bytes", n)
	}
}

func TestMemoryMatchesTheWholeDigestUntilItsTTL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, d := newMemory(t, 1<<20), cache.Sum("key")
		m.Set(d, item(1), time.Minute)
		<-time.After(time.Minute - 1)
		sameSlot := d
		sameSlot[31] ^= 1
		if m.Get(d) == nil || m.Get(sameSlot) != nil {
			t.Error("the item is lost, or is found under another digest")
		}
		<-time.After(2)
		if m.Get(d) != nil {
			t.Error("the item outlives its TTL")
		}
	})
}

func TestMemoryClosesUnderLoad(t *testing.T) {
	m, d := newMemory(t, 1<<20), cache.Sum("key")
	m.Set(d, item(1), 0)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 20_000 {
				m.Get(d)
			}
		})
	}
	m.Close()
	wg.Wait()
	if m.Set(d, item(2), 0); m.Get(d) != nil {
		t.Error("a closed cache holds an item")
	}
}

type mapStore map[cache.Digest][]byte

func (s mapStore) Record(_ context.Context, name cache.Digest) ([]byte, error) { return s[name], nil }

func (s mapStore) PutRecord(_ context.Context, name cache.Digest, sealed []byte, _ time.Time) error {
	s[name] = sealed
	return nil
}

func seal(t testing.TB, secret, scope, key string) (name cache.Digest, sealed []byte) {
	s := mapStore{}
	if err := cache.NewRecords(s, []byte(secret)).Save(t.Context(), scope, key, []byte("the answer"), time.Time{}); err != nil {
		t.Fatal(err)
	}
	for name, sealed = range s {
	}
	return name, sealed
}

func open(t testing.TB, name cache.Digest, sealed []byte) (string, error) {
	plain, err := cache.NewRecords(mapStore{name: sealed}, []byte("secret")).Load(t.Context(), "scope", "key")
	return string(plain), err
}

// The fixture is a record's name and bytes in hex. Users' disks hold such
// records, so it must open in every release.
func TestFormat1Opens(t *testing.T) {
	text, err := os.ReadFile("testdata/record-1.hex")
	raw, hexErr := hex.DecodeString(strings.Join(strings.Fields(string(text)), ""))
	if err := errors.Join(err, hexErr); err != nil {
		t.Fatal(err)
	}
	if got, err := open(t, cache.Digest(raw), raw[len(cache.Digest{}):]); got != "the answer" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestRecordIsBoundToSecretScopeAndKey(t *testing.T) {
	name, sealed := seal(t, "secret", "scope", "key")
	if _, again := seal(t, "secret", "scope", "key"); bytes.Equal(sealed, again) || bytes.Contains(sealed, []byte("answer")) {
		t.Error("the record is readable, or reuses its nonce")
	}
	for _, c := range [][3]string{{"other", "scope", "key"}, {"secret", "other", "key"}, {"secret", "scope", "KEY"}, {"secret", "scopek", "ey"}} {
		otherName, other := seal(t, c[0], c[1], c[2])
		if got, err := open(t, otherName, other); got != "" || err != nil {
			t.Errorf("%v in its own place: got %q, %v", c, got, err)
		}
		if _, err := open(t, name, other); !errors.Is(err, cache.ErrDamaged) {
			t.Errorf("%v in our place: got %v", c, err)
		}
	}
}

func TestEveryEditIsFound(t *testing.T) {
	name, sealed := seal(t, "secret", "scope", "key")
	for i := range sealed {
		flipped := bytes.Clone(sealed)
		flipped[i] ^= 2
		for _, bad := range [][]byte{flipped, sealed[:i]} {
			if _, err := open(t, name, bad); !errors.Is(err, cache.ErrDamaged) {
				t.Errorf("byte %d: got %v", i, err)
			}
		}
	}
}

func FuzzLoad(f *testing.F) {
	name, sealed := seal(f, "secret", "scope", "key")
	f.Add(sealed)
	f.Add([]byte{1})
	f.Fuzz(func(t *testing.T, sealed []byte) {
		if got, err := open(t, name, append([]byte{}, sealed...)); got != "the answer" && !errors.Is(err, cache.ErrDamaged) {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestJoinedDigestsDiffer(t *testing.T) {
	a, b, scope := cache.Sum("a"), cache.Sum("b"), cache.Sum("scope")
	seen := map[cache.Digest]string{}
	for name, d := range map[string]cache.Digest{
		"zero": {}, "a": a, "scope": scope,
		"a in a": a.In(a), "b in b": b.In(b), "a in b": a.In(b), "b in a": b.In(a),
		"a in scope in a": a.In(scope).In(a), "b in scope in b": b.In(scope).In(b),
		"a in scope in b": a.In(scope).In(b), "b in scope in a": b.In(scope).In(a),
		"a in b in scope": a.In(b).In(scope), "a in scope in scope": a.In(scope).In(scope),
	} {
		if other, taken := seen[d]; taken {
			t.Errorf("%s is the same as %s", name, other)
		}
		seen[d] = name
	}
}
