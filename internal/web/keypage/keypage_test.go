package keypage

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"
)

var fixtureExpiry = time.Unix(1_800_000_000, 0)

func sealerOf(t testing.TB, secret string) *sealer {
	t.Helper()
	s, err := newSealer([]byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestSealedCookie(t *testing.T) {
	raw, err := os.ReadFile("testdata/cookie-v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	fixture, before := strings.TrimSpace(string(raw)), fixtureExpiry.Add(-time.Second)
	for about, c := range map[string]struct {
		secret, name, value string
		now                 time.Time
		want                error
	}{
		"version 1":      {"secret", "lic", fixture, before, nil},
		"fresh":          {"secret", "lic", sealerOf(t, "secret").seal("lic", "KEY-1", fixtureExpiry), before, nil},
		"ended":          {"secret", "lic", fixture, fixtureExpiry, errEnded},
		"another name":   {"secret", "other", fixture, before, errForeign},
		"another secret": {"other", "lic", fixture, before, errForeign},
		"cut short":      {"secret", "lic", fixture[:20], before, errForeign},
		"newer":          {"secret", "lic", strings.Replace(fixture, "~1.", "~2.", 1), before, errNewer},
	} {
		key, err := sealerOf(t, c.secret).open(c.name, c.value, c.now)
		if !errors.Is(err, c.want) || (key == "KEY-1") != (c.want == nil) {
			t.Errorf("%s: got %q, %v, want the error %v", about, key, err, c.want)
		}
	}
}

func TestPastedKey(t *testing.T) {
	const key = "key/AB+c-d_e.fg=="
	for _, text := range []string{
		key, " " + key + "\r\n", `"` + key + `".`, "„" + key + "“", "«\u00a0" + key + "\u00a0»", "`" + key + "`", "<" + key + ">",
		"> key/AB+\r\n> > c-d_e\r>>.fg==", "\ufeffkey/AB\u200b+c-d\u00ad_e.\u00a0fg==",
	} {
		if got := tidy(text); got != key {
			t.Errorf("%q: got %q", text, got)
		}
	}
}

func TestReturnStaysOnSite(t *testing.T) {
	for _, target := range []string{"", "x", "//other.example", `/\other.example`, "/\t/other.example", "https://other.example/", "/" + strings.Repeat("a", maxReturn)} {
		if got := sameSite(target); got != "/" {
			t.Errorf("%q: got %q", target, got)
		}
	}
	r := httptest.NewRequest(http.MethodPost, "http://app.example/save", nil)
	for referer, want := range map[string]string{"http://app.example/edit?id=1": "/edit?id=1", "http://other.example/edit": "/", "": "/"} {
		if r.Header.Set("Referer", referer); wayBack(r, r.URL) != want {
			t.Errorf("a post from %q returns to %q, want %q", referer, wayBack(r, r.URL), want)
		}
	}
}

func TestProgramsAreNotBrowsers(t *testing.T) {
	for _, accept := range []string{"", "*/*", "application/json, text/html", "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"} {
		if isNavigation(&http.Request{Header: http.Header{"Accept": {accept}}}) {
			t.Errorf("Accept: %s gets the page", accept)
		}
	}
}

func TestTemplateIsTriedAtLoad(t *testing.T) {
	if _, err := ParseTemplate("{{if .SignedIn}}{{.Key}}{{end}}"); err == nil || !strings.Contains(err.Error(), "Key") {
		t.Errorf("got %v, want an error that names the field", err)
	}
}

func FuzzInput(f *testing.F) {
	s := sealerOf(f, "secret")
	f.Add("/a?b=c")
	f.Add(version + "AAAA")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := s.open("other", text, fixtureExpiry); err == nil {
			t.Error("it opens as a cookie")
		}
		if u, err := url.Parse(sameSite(text)); err == nil && (u.Host != "" || u.Scheme != "") {
			t.Errorf("it returns to %s", u)
		}
		if strings.ContainsAny(tidy(text), " \r\n") {
			t.Error("the key keeps white space")
		}
	})
}
