// Package keytext finds the license key in text that a person has pasted or saved:
// a key with a label, in brackets, wrapped, quoted in a reply, or in a whole email.
// It asks nobody, and gives few answers, so that little of a text goes to an issuer.
// Start from [Candidates].
package keytext

import (
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// MaxText is how many bytes of a text are read. The work is linear in them.
const MaxText = 256 << 10

// find returns the key among words, or "" if nothing looks like one. A key in an
// issuer's own format comes before any other, and of two such keys the first, since a
// reply quotes the older one below. The key holds no white space, and may be false.
func find(words []word) string {
	if keys := findShaped(words); keys != nil {
		return keys[0]
	}
	return findOpaque(words)
}

// Candidates returns at most three readings of text, to be tried in order. An imported key can
// look like a label, a word or brackets around a key, so a short text is also taken as it stands.
func Candidates(text string) (keys []string) {
	const maxPieces = 8
	text = text[:min(len(text), MaxText)]
	words := split(text)
	if key := find(words); key != "" {
		keys = append(keys, key)
	}
	spaced := slices.ContainsFunc(strings.FieldsFunc(text, isLineEnd), func(line string) bool { return len(strings.Fields(line)) > maxPieces })
	if whole := literal(text); whole != "" && !spaced && !slices.ContainsFunc(words, endsSentence) && !slices.Contains(keys, whole) {
		keys = append(keys, whole)
	}
	if word := textenc.Trim(text); word != "" && !strings.ContainsFunc(word, unicode.IsSpace) && !slices.Contains(keys, word) {
		keys = append(keys, word)
	}
	return keys
}

// endsSentence reports whether w shows that the text has more than a key.
func endsSentence(w word) bool {
	return !w.tight && prose.MatchString(w.text) && (endsInColon(w) || strings.HasSuffix(w.text, ","))
}

// literal returns text without white space, a reply's >, and the marks at its ends.
func literal(text string) string {
	var key strings.Builder
	for line := range strings.FieldsFuncSeq(text, isLineEnd) {
		key.WriteString(strings.TrimLeft(textenc.StripSpace(line), ">"))
	}
	return strings.TrimFunc(key.String(), isQuoteOrStop)
}

func isLineEnd(r rune) bool { return r == '\n' || r == '\r' }

// A word is a run of visible characters.
type word struct {
	text string
	// line counts from 0, and counts empty lines.
	line int
	// tight is set for a label that had no space after it.
	tight bool
}

// tightLabel is a label with no space after it.
var tightLabel = regexp.MustCompile(`(?i)^(?:licen[sc]e[-_]?)?(?:key|licen[sc]e)[:=]`)

// split reads [MaxText] bytes, and leaves out the > with which a reply quotes a line.
func split(text string) (words []word) {
	text = strings.Map(plain, strings.ReplaceAll(text[:min(len(text), MaxText)], "\r\n", "\n"))
	for number, line := range strings.Split(text, "\n") {
		for field := range strings.FieldsSeq(strings.TrimLeft(line, "> ")) {
			if label := tightLabel.FindString(field); label != "" && label != field {
				words = append(words, word{"key:", number, true})
				field = field[len(label):]
			}
			words = append(words, word{field, number, false})
		}
	}
	return words
}

// plain undoes what word processors and mail programs do to a character.
func plain(r rune) rune {
	const minusSign = '\u2212'
	switch {
	case r == '\n', r == '\r', r == '\u2028', r == '\u2029':
		return '\n'
	case unicode.IsSpace(r):
		return ' '
	case r > ' ' && r <= '~':
		return r
	case unicode.Is(unicode.Pd, r), r == minusSign:
		return '-'
	case textenc.Trim(string(r)) == "":
		return -1
	}
	return r
}

func join(words []word) string {
	var text strings.Builder
	for _, w := range words {
		text.WriteString(w.text)
	}
	return text.String()
}
