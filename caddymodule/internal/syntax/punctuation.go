package syntax

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	separators = ",;|，；、"
	openers    = "([{<"
	closers    = ")]}>"
)

// StrayWarning is the format of the warning about an option and a word with stray punctuation.
const StrayWarning = "%s: read %q as written, punctuation included; if that is not meant, remove the punctuation, and put only spaces between names"

// StrayInName reports whether a name has punctuation that a person more likely
// put around it, or between two names, than meant as a part of it.
func StrayInName(name string) bool {
	return strayAtEnds(name) || strings.ContainsAny(name, separators) ||
		strings.IndexAny(name, "?&:=") == 0 || strings.TrimRight(name, ".!?&=") != name ||
		name != "" && !strings.ContainsFunc(name, func(r rune) bool { return unicode.IsLetter(r) || unicode.IsNumber(r) })
}

// StrayInPath is [StrayInName] for a path, or a pattern with wildcards.
func StrayInPath(path string) bool {
	rest, fullStop := strings.CutSuffix(path, ".")
	if fullStop && strings.TrimRight(rest, "./") == rest && rest != "" {
		return true
	}
	for _, separator := range separators {
		if strings.Contains(path, string(separator)+"/") {
			return true
		}
	}
	return strayAtEnds(path)
}

// strayAtEnds leaves brackets that open within the word, as in tier(2) or /v[12].
func strayAtEnds(word string) bool {
	first, _ := utf8.DecodeRuneInString(word)
	last, _ := utf8.DecodeLastRuneInString(word)
	if i := strings.IndexRune(closers, last); i >= 0 && strings.LastIndexByte(word, openers[i]) <= 0 {
		return true
	}
	return isDelimiter(first) || isDelimiter(last) || strings.ContainsRune(openers, first) || last == ':'
}

// isDelimiter counts the invisible characters that come along with pasted text.
func isDelimiter(r rune) bool {
	return strings.ContainsRune(separators+"`", r) || unicode.In(r, unicode.Quotation_Mark, unicode.Cf)
}
