package keytext

import (
	"regexp"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// shapes are the issuers' formats, in text that has lost its white space. A key's end is
// known from its length, except for the signature of a Keygen key, which is the one group.
var shapes = regexp.MustCompile(`LIC1-[A-Za-z2-7]+-[A-Za-z2-7]{103}` +
	`|` + registry.Prefix + `[0-9A-Za-z]{38}` +
	`|(?:[0-9A-F]{6}-){5}V[0-9]` +
	`|(?:key/[\w+/-]{8,}=*|eyJ[\w-]{8,}\.eyJ[\w-]+)\.([\w+/-]{86,}=*)`)

// maxMatches bounds the keys, and the near misses that are tried.
const maxMatches = 16

// findShaped returns each key that is whole and in an issuer's own format, once.
func findShaped(words []word) (keys []string) {
	text := join(words)
	breaks, offset := map[int]bool{0: true}, 0
	for _, w := range words {
		offset += len(w.text)
		breaks[offset] = true
	}
	// A key is never a part of a longer one, such as a vendor's own with a prefix.
	startsAt := func(i int) bool { return breaks[i] || !continuesKey(text[i-1]) }
	endsAt := func(i int) bool { return breaks[i] || !continuesKey(text[i]) }
	for _, m := range shapes.FindAllStringSubmatchIndex(text, maxMatches) {
		start, end, signature := m[0], m[1], m[2]
		if signature >= 0 {
			end = signature + signatureLength(text[signature:end], func(n int) bool { return endsAt(signature + n) })
		}
		key := text[start:end]
		if end != signature && startsAt(start) && endsAt(end) && (!registry.Looks(key) || registry.WellFormed(key)) && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

func continuesKey(c byte) bool {
	return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z' || c == '-' || c == '_'
}

// signatureLength says how much of text, which may run on into the next sentence, is a
// signature in base64. It returns 0 if no signature's length ends a word.
func signatureLength(text string, endsWord func(length int) bool) int {
	const ed25519Size, rsaSize, derSequence = 64, 256, 0x30
	sizes := []int{rsaSize, ed25519Size}
	if head, err := textenc.Base64(text[:4]); err == nil && len(head) == 3 && head[0] == derSequence && head[2] == 2 {
		sizes = append([]int{2 + int(head[1])}, sizes...) // ECDSA's says its own size
	}
	for _, size := range sizes {
		if padded := (size + 2) / 3 * 4; padded == len(text) && text[padded-1] == '=' {
			return padded
		}
	}
	for _, size := range sizes {
		if bare := (4*size + 2) / 3; bare <= len(text) && endsWord(bare) {
			return bare
		}
	}
	return 0
}
