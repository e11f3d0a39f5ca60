package keytext

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

// MaxSite is the size in bytes of the largest site license.
const MaxSite = verify.MaxKeygenFileSize

// Errors from [ReadSite].
var (
	ErrNoKey    = errors.New("it holds no license key")
	ErrNeedsKey = errors.New("the license file is encrypted, so the license key must go with it, on a line of its own")
)

var (
	fileStart = regexp.MustCompile(`-+\s*BEGIN\s*(LICENSE|MACHINE)\s*FILE`)
	fileEnd   = regexp.MustCompile(`-+\s*END\s*(LICENSE|MACHINE)\s*FILE\s*-*`)
	quoting   = regexp.MustCompile(`(?m)^[> ]+`)
)

// ReadSite returns each site license that text may mean, and at least one: a key, or a license
// file or machine file of Keygen's. An encrypted file needs its key beside it, or else as usual.
func ReadSite(text, usual string) (readings []*issuer.SiteLicense, err error) {
	if len(text) > MaxSite {
		return nil, fmt.Errorf("it is larger than %d MiB, which no license is", MaxSite>>20)
	}
	original := text
	text = strings.Map(plain, strings.ReplaceAll(text, "\r\n", "\n"))
	start := fileStart.FindStringIndex(text)
	if start == nil {
		for _, key := range keysIn(original) {
			readings = append(readings, newSite(key, nil, key+"\n"))
		}
		if readings == nil {
			return nil, ErrNoKey
		}
		return readings, nil
	}
	before, rest := text[:start[0]], text[start[0]:]
	end := fileEnd.FindStringIndex(rest)
	if end == nil {
		return nil, errors.New("the license file is cut short: its END line is missing")
	}
	block := quoting.ReplaceAllString(rest[:end[1]], "")
	file, err := verify.ParseKeygenFile([]byte(block))
	if err != nil {
		return nil, fmt.Errorf("the license file cannot be read: %w", err)
	}
	if !file.Encrypted {
		key := keyInDocument(file.Body)
		if key == "" {
			return nil, errors.New("the file has no license in it; a machine file must be checked out with include=license,license.entitlements")
		}
		return append(readings, newSite(key, file, rearmor(block))), nil
	}
	keys := keysIn(before + "\n\n" + rest[end[1]:])
	if usual != "" && !slices.Contains(keys, usual) {
		keys = append(keys, usual)
	}
	for _, key := range keys {
		readings = append(readings, newSite(key, file, key+"\n"+rearmor(block)))
	}
	if readings == nil {
		return nil, ErrNeedsKey
	}
	return readings, nil
}

func keysIn(text string) []string {
	if keys := findShaped(split(text)); len(keys) > 1 {
		return keys
	}
	return Candidates(text)
}

func newSite(key string, file *verify.KeygenFile, text string) *issuer.SiteLicense {
	return &issuer.SiteLicense{Key: key, Digest: cache.Sum(key), File: file, Text: text, TextDigest: cache.Sum(text)}
}

// rearmor returns a block that has been read as Keygen writes it.
func rearmor(block string) string {
	label, body, _ := textenc.Armored(block)
	label = strings.TrimSuffix(label, "FILE") + " FILE-----\n"
	var text strings.Builder
	text.WriteString("-----BEGIN " + label)
	for line := range slices.Chunk([]byte(body), 60) {
		text.Write(line)
		text.WriteByte('\n')
	}
	return text.String() + "-----END " + label
}

// keyInDocument returns the key of the license that a file is for, or "".
func keyInDocument(text []byte) string {
	type resource struct {
		Type       string
		Attributes struct{ Key string }
	}
	var document struct {
		Data     resource
		Included []resource
	}
	_ = json.Unmarshal(text, &document) // other resources may have other types of field
	for _, r := range append([]resource{document.Data}, document.Included...) {
		if r.Type == "licenses" {
			return r.Attributes.Key
		}
	}
	return ""
}
