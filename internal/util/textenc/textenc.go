// Package textenc reads text as people save it. Start from [Decode].
package textenc

import (
	"bytes"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decode returns raw as UTF-8 with no byte-order mark. It knows UTF-16 and
// UTF-32 by their marks, and unmarked UTF-16 by its first two characters being
// ASCII. Anything else is returned as it is.
func Decode(raw []byte) string {
	if enc := detect(raw); enc != nil {
		if decoded, err := enc.NewDecoder().Bytes(raw); err == nil {
			raw = decoded
		}
	}
	return strings.TrimLeft(string(raw), "\ufeff")
}

func detect(raw []byte) encoding.Encoding {
	zeros := func(a, b, c, d bool) bool {
		return len(raw) >= 4 && (raw[0] == 0) == a && (raw[1] == 0) == b && (raw[2] == 0) == c && (raw[3] == 0) == d
	}
	switch {
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(raw, []byte{0, 0, 0xfe, 0xff}):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}), zeros(false, true, false, true):
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}), zeros(true, false, true, false):
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	}
	return nil
}

// StripSpace removes all white space, and the invisible characters that come
// along when text is copied from a page or an e-mail.
func StripSpace(s string) string {
	return strings.Map(func(r rune) rune {
		if invisible(r) {
			return -1
		}
		return r
	}, s)
}

// Trim removes from both ends of s what [StripSpace] removes throughout.
func Trim(s string) string { return strings.TrimFunc(s, invisible) }

func invisible(r rune) bool {
	const dosEndOfFile = 0x1a
	return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || r == dosEndOfFile
}
