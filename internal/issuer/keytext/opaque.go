package keytext

import (
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// A key of no known format is taken out of other text only if it is this long,
// after a label and with none.
const minLabeled, minUnlabeled = 8, 12

var (
	// prose is a word of a sentence, with its punctuation, or punctuation alone.
	prose = regexp.MustCompile(`^\pP*(?:\pL[\p{Ll}\p{Lo}\pM]{0,24}(?:['’-]\pL\p{Ll}*)?)?\pP*$`)
	// keyPiece is all or part of a key. It leaves out addresses and times.
	keyPiece = regexp.MustCompile(`^[\w+/=.~-]+$`)
	// notKey is a date, an amount or a host's name.
	notKey = regexp.MustCompile(`^(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d+\.\d\d|[a-z0-9.-]+\.[a-z]{2,6}(?:/.*)?)$`)
	// label is a word that announces a key.
	label = regexp.MustCompile(`(?i)^\pP*(?:(?:[a-z-]*-)?key|licen[sc]e|serial|bearer|\pL*schlüssel|clé|clave)\pP*$`)
)

// findOpaque finds a key whose issuer has no fixed format.
func findOpaque(words []word) string {
	isText := func(w word) bool { return prose.MatchString(w.text) && strings.ContainsFunc(w.text, unicode.IsLetter) }
	hasLabel := len(words) > 1 && (label.MatchString(words[0].text) || slices.ContainsFunc(words, endsInColon))
	if len(words) == 1 || !hasLabel && !slices.ContainsFunc(words, isText) {
		return unwrap(join(words))
	}
	best := ""
	for i := 0; i < len(words); {
		key, n := takeRun(words[i:])
		switch {
		case notKey.MatchString(key):
		case len(key) >= minLabeled && isLabeled(words[:i]):
			return key
		case len(key) >= max(minUnlabeled, len(best)+1) && strings.ContainsFunc(key, unicode.IsDigit) && strings.ContainsFunc(key, unicode.IsLetter):
			best = key
		}
		i += max(n, 1)
	}
	return best
}

func endsInColon(w word) bool { return strings.HasSuffix(w.text, ":") }

// isLabeled reports whether the words end in "key", "key:", "key is" or "key for Acme:".
func isLabeled(before []word) bool {
	const reach = 5
	if len(before) == 0 {
		return false
	}
	last, near := before[len(before)-1], 1
	switch {
	case label.MatchString(last.text):
		return true
	case strings.EqualFold(strings.TrimSuffix(last.text, ":"), "id"):
	case endsInColon(last):
		near = reach
	case last.text == "is", last.text == "-", last.text == "=":
		near = 2
	}
	return slices.ContainsFunc(before[max(len(before)-near, 0):], func(w word) bool { return w.line == last.line && label.MatchString(w.text) })
}

// takeRun joins the first n words, which could be the pieces of one key.
func takeRun(words []word) (key string, n int) {
	var run strings.Builder
	for ; n < len(words); n++ {
		w := words[n]
		opened := strings.TrimLeftFunc(w.text, func(r rune) bool { return isMark(r) && r != '.' })
		piece := strings.TrimRightFunc(opened, isMark)
		if !keyPiece.MatchString(piece) || endsInColon(w) {
			break
		}
		if n == 0 && prose.MatchString(piece) || n > 0 && (opened != w.text || !continues(words[n-1], words[n:], piece)) {
			break
		}
		run.WriteString(piece)
		if piece != opened {
			return run.String(), n + 1
		}
	}
	return run.String(), n
}

// continues reports whether piece, of the first word of rest, belongs to the key that has last.
func continues(last word, rest []word, piece string) bool {
	endsLine := len(rest) == 1 || rest[1].line > rest[0].line
	switch rest[0].line - last.line {
	case 0: // groups of one size, as on a card
		return len(piece) == len(last.text) && !prose.MatchString(piece)
	case 1:
		if strings.HasSuffix(last.text, "-") {
			return true
		}
		if prose.MatchString(piece) { // the end of a key in small letters
			return endsLine && piece == strings.ToLower(piece) && last.text != strings.ToUpper(last.text) && unicode.IsLetter(rune(piece[0]))
		}
		return !notKey.MatchString(piece) && (endsLine || len(piece) >= minLabeled || !strings.HasSuffix(rest[0].text, piece))
	}
	return false
}

func isMark(r rune) bool { return isQuoteOrStop(r) || strings.ContainsRune("()[]{}*:!?", r) }

func isQuoteOrStop(r rune) bool {
	return unicode.Is(unicode.Quotation_Mark, r) || strings.ContainsRune("`<>.,;", r)
}

// unwrap takes off brackets only in pairs, since an imported key may end in one.
func unwrap(key string) string {
	for {
		key = strings.TrimFunc(key, isQuoteOrStop)
		if len(key) < 2 || !slices.Contains([]string{"()", "[]", "{}", "**"}, key[:1]+key[len(key)-1:]) {
			return key
		}
		key = key[1 : len(key)-1]
	}
}
