package keypage

import (
	"net/http"
	"net/url"
	"strings"
	"unicode"
)

// maxReturn bounds the address that the form carries.
const maxReturn = 4096

// sameSite returns target if every browser takes it for a path on this site, and "/" otherwise.
func sameSite(target string) string {
	path, _, _ := strings.Cut(target, "?")
	if len(target) > maxReturn || !strings.HasPrefix(path, "/") || strings.HasPrefix(path, "//") ||
		strings.Contains(path, `\`) || strings.ContainsFunc(target, unicode.IsControl) {
		return "/"
	}
	return target
}

// wayBack is where to go once a key is accepted. A redirect cannot repeat a
// post, so that returns to the page which held the form.
func wayBack(r *http.Request, asked *url.URL) string {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		return sameSite(asked.RequestURI())
	}
	if from, err := url.Parse(r.Referer()); err == nil && from.Host == r.Host {
		return sameSite(from.RequestURI())
	}
	return "/"
}

// isNavigation tells a person's page load from a script's or a program's request.
func isNavigation(r *http.Request) bool {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	// Browsers send no Sec-Fetch-Mode over plain HTTP. Java's HttpURLConnection
	// asks for HTML by default, and is known by its weight for other types.
	accept := r.Header.Get("Accept")
	return strings.HasPrefix(accept, "text/html") && !strings.Contains(accept, "q=.2") &&
		r.Header.Get("X-Requested-With") != "XMLHttpRequest"
}
