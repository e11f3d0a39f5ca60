package keypage

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

func TestReturnStaysOnSite(t *testing.T) {
	for _, target := range []string{"", "x", "//other.example", `/\other.example`, "/\t/other.example", "https://other.example/", "/" + strings.Repeat("a", maxReturn)} {
		if got := (&Page{Home: "/app"}).sameSite(target); got != "/app" {
			t.Errorf("%q: got %q", target, got)
		}
	}
}

func TestProgramsAreNotBrowsers(t *testing.T) {
	for _, accept := range []string{"", "*/*", "application/json, text/html", "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"} {
		if browser.IsNavigation(&http.Request{Header: http.Header{"Accept": {accept}}}) {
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
		if u, err := url.Parse(new(Page).sameSite(text)); err == nil && (u.Host != "" || u.Scheme != "") {
			t.Errorf("it returns to %s", u)
		}
	})
}
