package table

import (
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/pflag"
)

// A Format is the value of a command's --format flag.
type Format string

// The formats.
const (
	Text Format = "text"
	JSON Format = "json"
	CSV  Format = "csv"
)

// AddTo makes f the flag --format, and sets it to [Text].
func (f *Format) AddTo(flags *pflag.FlagSet) {
	*f = Text
	flags.Var(f, "format", "text, json or csv")
}

// Set implements [pflag.Value].
func (f *Format) Set(value string) error {
	switch chosen := Format(strings.ToLower(value)); chosen {
	case Text, JSON, CSV:
		*f = chosen
		return nil
	}
	return errors.New("choose text, json or csv")
}

func (f *Format) String() string { return string(*f) }

// Type implements [pflag.Value].
func (*Format) Type() string { return "format" }

// WriteJSON prints one result.
func WriteJSON[Result any](w io.Writer, result Result) error {
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	return out.Encode(result)
}

// Printable quotes text that a terminal would act on or hide.
func Printable(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Time returns t as a cell: in UTC as RFC 3339, or "" for the zero time.
func Time(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}
