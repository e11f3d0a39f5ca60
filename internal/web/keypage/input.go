package keypage

import (
	"strings"
	"unicode"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// maxReturn bounds the address that the form carries.
const maxReturn = 4096

// sameSite returns target if every browser takes it for a path on this site, and p.Home otherwise.
func (p *Page) sameSite(target string) string {
	if !IsLocal(target) {
		return p.Home
	}
	return target
}

// IsLocal reports whether every browser takes target for a path on the site that it is at.
func IsLocal(target string) bool {
	path := target
	if end := strings.IndexAny(target, "?#"); end >= 0 {
		path = target[:end]
	}
	return len(target) <= maxReturn && strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "//") &&
		!strings.Contains(path, `\`) && !strings.ContainsFunc(target, unicode.IsControl)
}

func isBlank(text string) bool { return textenc.Trim(text) == "" }
