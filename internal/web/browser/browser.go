// Package browser is what the key page and the account page share: sealed cookies
// ([Sealer]), forms that no other site can post ([Form]), and a page's headers.
package browser

import (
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
