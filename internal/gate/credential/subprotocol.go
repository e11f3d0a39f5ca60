package credential

import (
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
)

// SubprotocolHeader lists a WebSocket's subprotocols. It is the only header of
// the handshake that a page's script can set.
const SubprotocolHeader = "Sec-Websocket-Protocol"

// keyMarker goes before a key that its shape does not give away.
const keyMarker = "license."

// takeSubprotocol leaves the application's own subprotocols, in their order. If
// there are none, it returns the entry that held the key.
func (f *found) takeSubprotocol(h http.Header) (sole string) {
	var offers []string
	for _, line := range h[SubprotocolHeader] {
		for offer := range strings.SplitSeq(line, ",") {
			offer = strings.TrimSpace(offer)
			if offer != "" {
				offers = append(offers, offer)
			}
		}
	}
	// Beside a certain key, a random-looking entry is the application's own token.
	isKey := looksRandom
	if slices.ContainsFunc(offers, hasKeyPrefix) {
		isKey = hasKeyPrefix
	}
	var kept []string
	for _, offer := range offers {
		if isKey(offer) {
			f.add(unescape(strings.TrimPrefix(offer, keyMarker)))
		} else {
			kept = append(kept, offer)
		}
	}
	switch len(kept) {
	case len(offers):
	case 0:
		delete(h, SubprotocolHeader)
		return offers[0]
	default:
		h[SubprotocolHeader] = []string{strings.Join(kept, ", ")}
	}
	return ""
}

// hasKeyPrefix knows the marker, a registry key, a LIC1 key, and a signed Keygen key,
// whose slash a subprotocol can hold only percent-encoded.
func hasKeyPrefix(offer string) bool {
	lower := strings.ToLower(offer)
	return strings.HasPrefix(offer, keyMarker) || registry.WellFormed(offer) || strings.HasPrefix(lower, "lic1-") || strings.HasPrefix(lower, "key%2f")
}

// looksRandom tells a key from a protocol's name, which is short, has dots, or is
// made of words in lower case.
func looksRandom(offer string) bool {
	digitsAndCapitals := 0
	for _, c := range []byte(offer) {
		if '0' <= c && c <= '9' || 'A' <= c && c <= 'Z' {
			digitsAndCapitals++
		}
	}
	return len(offer) >= 20 && !strings.Contains(offer, ".") && 4*digitsAndCapitals >= len(offer)
}
