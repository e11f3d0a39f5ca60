package caddymodule

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

var placeholder = regexp.MustCompile(`\{(env|file|system)\.[^{}]+\}`)

// rewrittenFile is what a site's Caddyfile makes of {file.NAME} if NAME has no
// dot or slash. Left as text, it would be a secret that anyone can guess.
const rewrittenFile = "{http.request.uri.path.file."

// expand fills in {env.*}, {file.*} and {system.*}, once, in text that the
// operator wrote. Other braces stay, since a secret may hold them.
func expand(option, text string) (string, error) {
	var err error
	repl := caddy.NewReplacer()
	text = strings.ReplaceAll(text, rewrittenFile, "{file.")
	text = placeholder.ReplaceAllStringFunc(text, func(name string) string {
		raw, _ := repl.GetString(name[1 : len(name)-1])
		value := textenc.Trim(textenc.Decode([]byte(raw)))
		if value == "" {
			err = fmt.Errorf("%s: %s is empty or cannot be read", option, name)
		}
		return value
	})
	return text, err
}

// A field is a text option that may hold placeholders.
type field struct {
	option string
	text   *string
}

// expandAll expands fields in place.
func expandAll(fields ...field) (err error) {
	for _, f := range fields {
		if *f.text, err = expand(f.option, *f.text); err != nil {
			return err
		}
	}
	return nil
}
