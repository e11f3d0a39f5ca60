package gate

import (
	"net/http"
	"strings"
)

// ownCacheControl is in lower case, so that it goes out as a line of its own and
// does not cancel a default that `header ?Cache-Control` gives later.
const ownCacheControl = "cache-control"

// makePrivate forbids shared caches to store the response, and leaves the
// client's own cache its instructions. buffer spares the header's value an allocation.
func makePrivate(h http.Header, buffer *[1]string) {
	var lines []string
	for name, values := range h {
		if name == "Cache-Control" {
			lines = values
		} else if name == ownCacheControl || OverridesCacheControl(name) {
			delete(h, name)
		}
	}
	switch {
	case len(lines) == 0:
		buffer[0] = "private"
		h[ownCacheControl] = buffer[:]
	case len(lines) > 1 || !isPrivate(lines[0]):
		buffer[0] = privateVersion(lines)
		h["Cache-Control"] = buffer[:]
	}
}

// OverridesCacheControl reports whether some shared cache obeys the header in
// place of Cache-Control. The suffix is that of CDN-Cache-Control and its kin (RFC 9213).
func OverridesCacheControl(name string) bool {
	return name == "Surrogate-Control" || name == "X-Accel-Expires" || name == "Edge-Control" || strings.HasSuffix(name, "-Cache-Control")
}

// isPrivate reports whether a Cache-Control line already keeps every shared cache out.
func isPrivate(line string) (private bool) {
	for line != "" {
		var directive string
		directive, line = cutDirective(line)
		if invitesSharing(directive) || strings.EqualFold(directive, "must-understand") { // which cancels no-store
			return false
		}
		private = private || strings.EqualFold(directive, "private") || strings.EqualFold(directive, "no-store")
	}
	return private
}

func privateVersion(lines []string) string {
	text := append(make([]byte, 0, 128), "private"...)
	for _, line := range lines {
		for line != "" {
			var directive string
			directive, line = cutDirective(line)
			if directive != "" && !invitesSharing(directive) && !strings.EqualFold(directive, "private") {
				text = append(append(text, ", "...), directive...)
			}
		}
	}
	return string(text)
}

// invitesSharing counts private="Name", which lets a cache share all but that header.
func invitesSharing(directive string) bool {
	name, _, qualified := strings.Cut(directive, "=")
	name = strings.TrimSpace(name)
	return strings.EqualFold(name, "public") || strings.EqualFold(name, "s-maxage") || qualified && strings.EqualFold(name, "private")
}

// cutDirective cuts at the first comma that is outside quotes.
func cutDirective(line string) (directive, rest string) {
	quoted := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '\\' && quoted:
			i++
		case c == '"':
			quoted = !quoted
		case c == ',' && !quoted:
			return strings.TrimSpace(line[:i]), line[i+1:]
		}
	}
	return strings.TrimSpace(line), ""
}
