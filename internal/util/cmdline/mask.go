package cmdline

import (
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

type runFunc = func(*cobra.Command, []string) error

// withMasking returns run with the keys among its arguments and flags taken out of its error.
func withMasking(run runFunc) runFunc {
	if run == nil {
		return nil
	}
	return func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		if err == nil {
			return nil
		}
		typed := append([]string{}, args...)
		cmd.Flags().Visit(func(f *pflag.Flag) {
			if list, ok := f.Value.(pflag.SliceValue); ok {
				typed = append(typed, list.GetSlice()...)
			} else {
				typed = append(typed, f.Value.String())
			}
		})
		return &maskedError{text: mask(err.Error(), typed...), cause: err}
	}
}

// A maskedError keeps its cause, which may carry an exit status.
type maskedError struct {
	text  string
	cause error
}

func (e *maskedError) Error() string { return e.text }
func (e *maskedError) Unwrap() error { return e.cause }

// hidden stands in a message for what may be a key.
const hidden = "(hidden, as it may be a key)"

// urlPassword also matches the user's name, where some services take a token.
var urlPassword = regexp.MustCompile(`://([^/@]+)@`)

func mask(message string, typed ...string) string {
	for _, text := range typed {
		if m := urlPassword.FindStringSubmatch(text); m != nil {
			message = strings.ReplaceAll(message, m[1]+"@", "(hidden)@")
		}
		for word := range strings.FieldsSeq(text) {
			word = strings.TrimPrefix(strings.Trim(word, `"'`), "unix/")
			if LooksLikeKey(word) {
				message = hide(message, word)
			}
		}
	}
	return message
}

// hide replaces key in message, and also the start of it, since some errors cut
// short what they quote.
func hide(message, key string) string {
	const minStart = 16
	start := key[:min(len(key), minStart)]
	var out strings.Builder
	for {
		at := strings.Index(message, start)
		if at < 0 {
			return out.String() + message
		}
		n := len(start)
		for n < len(key) && at+n < len(message) && message[at+n] == key[n] {
			n++
		}
		out.WriteString(message[:at] + hidden)
		message = message[at+n:]
	}
}

var (
	// keyStart matches a LIC1 key, a registry key, a signed Keygen key, a provider's
	// key, and an Ed25519 private key in base64.
	keyStart = regexp.MustCompile(`^((?i:lic1-|tg_\w{16})|key/[\w=-]{16}|sk-[\w-]{8}|AIza|MC4CAQAw)`)
	// encoded matches hex, base32 and base64, but no absolute path, address or file with an extension.
	encoded = regexp.MustCompile(`^[\w+=-][\w+=/-]{19,}$`)
	longRun = regexp.MustCompile(`[[:alnum:]]{16}`)
)

// LooksLikeKey tells a key, a token or a random secret from a name or a path.
func LooksLikeKey(word string) bool {
	switch {
	case keyStart.MatchString(word):
		return true
	case !encoded.MatchString(word) || !strings.ContainsAny(word, "0123456789"):
		return false
	}
	return longRun.MatchString(word) || !strings.Contains(word, "/") && word != strings.ToLower(word)
}
