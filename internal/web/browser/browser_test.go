package browser

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"
)

var fixtureExpiry = time.Unix(1_800_000_000, 0)

func TestSealedCookie(t *testing.T) {
	raw, err := os.ReadFile("testdata/cookie-v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	fixture, before := strings.TrimSpace(string(raw)), fixtureExpiry.Add(-time.Second)
	var s Sealer
	for about, c := range map[string]struct {
		secret, name, value string
		now                 time.Time
		want                error
	}{
		"version 1":      {"secret", "lic", fixture, before, nil},
		"fresh":          {"secret", "lic", s.Seal([]byte("secret"), "lic", "KEY-1", fixtureExpiry), before, nil},
		"ended":          {"secret", "lic", fixture, fixtureExpiry, ErrEnded},
		"another name":   {"secret", "other", fixture, before, ErrForeign},
		"another secret": {"other", "lic", fixture, before, ErrForeign},
		"cut short":      {"secret", "lic", fixture[:20], before, ErrForeign},
		"newer":          {"secret", "lic", strings.Replace(fixture, "~1.", "~2.", 1), before, ErrNewer},
	} {
		key, err := s.Open([]byte(c.secret), c.name, c.value, c.now)
		if !errors.Is(err, c.want) || (key == "KEY-1") != (c.want == nil) {
			t.Errorf("%s: got %q, %v, want the error %v", about, key, err, c.want)
		}
	}
}

func FuzzCookie(f *testing.F) {
	var s Sealer
	f.Add(version + "AAAA")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := s.Open([]byte("secret"), "other", text, fixtureExpiry); err == nil {
			t.Error("it opens as a cookie")
		}
	})
}
