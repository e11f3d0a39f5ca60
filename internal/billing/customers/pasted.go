package customers

import (
	"cmp"
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

const quoteMarks = "\"'`“”„‘’«»"

// wrappers each match a text that has something around its first group.
var wrappers = []*regexp.Regexp{
	regexp.MustCompile(`(?is)^(?:authorization|x-[a-z-]+):(.+)$`),
	regexp.MustCompile(`(?i)^(?:bearer|license|token)[\s\pZ]+(\S{8,})$`),
	regexp.MustCompile(`(?i)^mailto:([^?\s]+)(?:\?\S*)?$`),
}

// Unwrap returns a key, an id or an email address without what comes with it from
// a ticket: a header's name and scheme, mailto:, quotes, brackets and punctuation.
func Unwrap(text string) string {
	text = trimMarks(text)
	for _, wrapper := range wrappers {
		if m := wrapper.FindStringSubmatch(text); m != nil {
			text = trimMarks(m[1])
		}
	}
	return text
}

// trimMarks leaves a text that is nothing but marks, since an empty search finds everything.
func trimMarks(text string) string {
	text = textenc.Trim(text)
	bare := strings.TrimRight(strings.TrimLeft(text, quoteMarks+"<([ "), quoteMarks+">)].,;:!? ")
	return cmp.Or(textenc.Trim(bare), text)
}

// searchWords returns the words that a license's summary must have.
func searchWords(find string) []string {
	find = Unwrap(find)
	words := strings.Fields(record.Fold(strings.ToValidUTF8(find[:min(len(find), maxFind)], "")))
	for i, word := range words {
		words[i] = Unwrap(word)
	}
	return words
}

// byPastedKey is [Service.findByKey] for a text that may be no key, and so goes to no
// issuer. It first tries the text as it is, since an imported key can end in a full stop.
func (s Service) byPastedKey(ctx context.Context, text string) (*record.Record, string) {
	for _, key := range slices.Compact([]string{strings.TrimSpace(text), Unwrap(text)}) {
		if len(key) < minImportedKey || len(key) > verify.MaxKeySize {
			continue
		}
		if r, keyID, err := s.findByKey(ctx, key, false); err == nil {
			return r, keyID
		}
	}
	return nil, ""
}
