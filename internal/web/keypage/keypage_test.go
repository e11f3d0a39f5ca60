package keypage

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
)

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
	if _, err := ParseTemplate(builtInText); err != nil {
		t.Errorf("a copy of the built-in page: %v", err)
	}
	if _, err := ParseTemplate("{{if .SignedIn}}{{.Key}}{{end}}"); err == nil || !strings.Contains(err.Error(), "Key") {
		t.Errorf("got %v, want an error that names the field", err)
	}
}

func FuzzInput(f *testing.F) {
	f.Add("/a?b=c")
	f.Fuzz(func(t *testing.T, text string) {
		if u, err := url.Parse(sameSite(text)); err == nil && (u.Host != "" || u.Scheme != "") {
			t.Errorf("it returns to %s", u)
		}
	})
}
