package route

import (
	"encoding/hex"
	"errors"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// ErrAmbiguous is fit to show to the client.
var ErrAmbiguous = errors.New("servers disagree on what this path means; send it without dot segments, NUL or layers of encoding")

// maxVariants bounds the work that one path can cause.
const maxVariants = 32

// normalizations are the ways in which servers change a path before they route it.
var normalizations = []func(string) string{
	decode, // for a second time
	func(p string) string { return strings.ReplaceAll(p, `\`, "/") },
	dropParameters,
	eachSegment(trimSegment),
	cutAt("?#"),
	cutAt(";"),
	dropAuthority,
	norm.NFKC.String,
	strings.NewReplacer("ı", "i", "İ", "i").Replace, // the same as i in one case or the other
}

var (
	dropParameters = eachSegment(cutAt(";"))
	escapeSlashes  = strings.NewReplacer("%2f", "%252F", "%2F", "%252F")
)

// Variants returns every way in which an upstream might understand u's path,
// or nil if u.Path is the only one.
func Variants(u *url.URL) ([]string, error) {
	if u.RawPath == "" && plain(u.Path) {
		return nil, nil
	}
	if u.Opaque != "" {
		return nil, ErrAmbiguous
	}
	var all []string
	add := func(p string) {
		if !strings.HasPrefix(p, "/") {
			p = "/" + p
		}
		if !slices.Contains(all, p) {
			all = append(all, p)
		}
	}
	add(u.Path)
	escaped := u.EscapedPath()
	add(decode(escapeSlashes.Replace(escaped)))
	add(decode(dropParameters(escaped)))
	for i := 0; i < len(all); i++ { //nolint:intrange // all grows as it is walked
		if len(all) > maxVariants || hasDotSegment(all[i]) {
			return nil, ErrAmbiguous
		}
		for _, normalization := range normalizations {
			add(normalization(all[i]))
		}
	}
	return all, nil
}

var plainBytes = func() (set [256]bool) {
	for _, c := range "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_~.:@=,+$&" {
		set[c] = true
	}
	return set
}()

// plain reports whether no normalization changes p.
func plain(p string) bool {
	if p == "" || p[0] != '/' || p[len(p)-1] == '.' {
		return false
	}
	for i := 1; i < len(p); i++ {
		if !plainBytes[p[i]] && (p[i] != '/' || p[i-1] == '/' || p[i-1] == '.') {
			return false
		}
	}
	return true
}

// hasDotSegment reports whether p has a dot segment or a NUL. No variant of those
// is safe, since Caddy has already routed the request by its own.
func hasDotSegment(p string) bool {
	for segment := range strings.SplitSeq(p, "/") {
		if segment == "." || segment == ".." {
			return true
		}
	}
	return strings.IndexByte(p, 0) >= 0
}

// decode undoes the escapes that are valid and leaves the rest.
func decode(p string) string {
	if !strings.Contains(p, "%") {
		return p
	}
	out := make([]byte, 0, len(p))
	for i := 0; i < len(p); i++ {
		c := [1]byte{p[i]}
		if c[0] == '%' && i+2 < len(p) {
			if _, err := hex.Decode(c[:], []byte(p[i+1:i+3])); err == nil {
				i += 2
			}
		}
		out = append(out, c[0])
	}
	return string(out)
}

func eachSegment(change func(string) string) func(string) string {
	return func(p string) string {
		segments := strings.Split(p, "/")
		for i, s := range segments {
			segments[i] = change(s)
		}
		return strings.Join(segments, "/")
	}
}

// trimSegment drops white space and control characters at either end, and the
// final dots that Windows ignores.
func trimSegment(s string) string {
	blank := func(r rune) bool { return r <= ' ' || r == 0x7f || r == 0x85 || r == 0xa0 || r == 0xfeff }
	s = strings.TrimFunc(s, blank)
	if s == "." || s == ".." {
		return s
	}
	return strings.TrimRightFunc(s, func(r rune) bool { return r == '.' || blank(r) })
}

func cutAt(chars string) func(string) string {
	return func(p string) string {
		if i := strings.IndexAny(p, chars); i >= 0 {
			return p[:i]
		}
		return p
	}
}

// dropAuthority reads "//host/x" as a URL parser does.
func dropAuthority(p string) string {
	if strings.HasPrefix(p, "//") {
		_, rest, _ := strings.Cut(strings.TrimLeft(p, "/"), "/")
		return "/" + rest
	}
	return p
}
