package verify

import (
	"net/url"
	"strings"
	"unique"
)

// Entitlements is an ordered set of codes, matched exactly. Equal sets share
// their memory and compare with == in constant time. The zero value is empty.
type Entitlements struct {
	encoded unique.Handle[string]
}

// NewEntitlements returns the set of codes, less empty and repeated ones.
func NewEntitlements(codes ...string) Entitlements {
	seen := make(map[string]bool, len(codes))
	var kept []string
	for _, code := range codes {
		if code != "" && !seen[code] {
			seen[code] = true
			kept = append(kept, escape(code))
		}
	}
	if len(kept) == 0 {
		return Entitlements{}
	}
	return Entitlements{unique.Make(strings.Join(kept, ","))}
}

// String returns the codes percent-encoded and joined by commas, which is safe
// in a header or a log.
func (e Entitlements) String() string {
	if e == (Entitlements{}) {
		return ""
	}
	return e.encoded.Value()
}

// List returns the codes in order. It is never nil.
func (e Entitlements) List() []string {
	codes := []string{}
	for part := range strings.SplitSeq(e.String(), ",") {
		if code, err := url.PathUnescape(part); err == nil && code != "" {
			codes = append(codes, code)
		}
	}
	return codes
}

// Has reports whether code is in the set.
func (e Entitlements) Has(code string) bool {
	want := escape(code)
	for part := range strings.SplitSeq(e.String(), ",") {
		if part == want {
			return code != ""
		}
	}
	return false
}

// escape leaves only RFC 3986's unreserved characters as they are.
func escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
