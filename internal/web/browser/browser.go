// Package browser is what the key page and the account page share: sealed cookies
// ([Sealer]), forms that no other site can post ([Form]), and a page's headers.
package browser

import (
	"iter"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"
)

// SetPageHeaders marks an answer as HTML that no cache may keep, under the two policies.
func SetPageHeaders(h http.Header, contentPolicy, referrerPolicy string) {
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", referrerPolicy)
	h.Set("Cache-Control", "no-store")
}

// Sentence gives an error's message a capital letter and a full stop.
func Sentence(message string) string {
	first, size := utf8.DecodeRuneInString(message)
	if size == 0 {
		return ""
	}
	if !strings.ContainsAny(message[len(message)-1:], ".!?") {
		message += "."
	}
	return string(unicode.ToUpper(first)) + message[size:]
}

// IsNavigation tells a person's page load from a script's or a program's request.
func IsNavigation(r *http.Request) bool {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	// Browsers send no Sec-Fetch-Mode over plain HTTP. Java's HttpURLConnection
	// asks for HTML by default, and is known by its weight for other types.
	accept := r.Header.Get("Accept")
	return strings.HasPrefix(accept, "text/html") && !strings.Contains(accept, "q=.2") &&
		r.Header.Get("X-Requested-With") != "XMLHttpRequest"
}

// Cookies yields the name and the value of each of r's cookies, also of those that net/http would drop.
func Cookies(r *http.Request) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for _, line := range r.Header["Cookie"] {
			for pair := range strings.SplitSeq(line, ";") {
				name, value, _ := strings.Cut(pair, "=")
				if !yield(strings.TrimSpace(name), strings.Trim(value, `" `)) {
					return
				}
			}
		}
	}
}
