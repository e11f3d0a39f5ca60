package textenc

import (
	"encoding/base64"
	"regexp"
	"strings"
)

var armor = regexp.MustCompile(`-+BEGIN([A-Z0-9]+)-+([^-]*)-+END`)

// Armored finds the first PEM-like block in text, however its lines were
// wrapped, indented or joined, and returns its label without spaces
// ("PUBLICKEY") and its base64 body.
func Armored(text string) (label, body string, ok bool) {
	// A block that passed through an environment file has its line ends escaped.
	text = strings.NewReplacer(`\n`, "", `\r`, "").Replace(text)
	m := armor.FindStringSubmatch(StripSpace(text))
	if m == nil {
		return "", "", false
	}
	return m[1], m[2], true
}

// Base64 decodes either alphabet, padded or not.
func Base64(s string) ([]byte, error) {
	s = strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(s, "="))
	return base64.RawStdEncoding.DecodeString(s)
}
