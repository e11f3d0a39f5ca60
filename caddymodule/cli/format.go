package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

// A format is the value of a command's --format flag.
type format string

const (
	formatText format = "text"
	formatJSON format = "json"
	formatCSV  format = "csv"
)

func (f *format) addTo(cmd *cobra.Command) {
	*f = formatText
	cmd.Flags().Var(f, "format", "text, json or csv")
}

func (f *format) Set(value string) error {
	switch chosen := format(strings.ToLower(value)); chosen {
	case formatText, formatJSON, formatCSV:
		*f = chosen
		return nil
	}
	return errors.New("choose text, json or csv")
}

func (f *format) String() string { return string(*f) }

func (*format) Type() string { return "format" }

func writeJSON[Result any](w io.Writer, result Result) error {
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	return out.Encode(result)
}

// printable quotes text that a terminal would act on or hide.
func printable(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func listOrNone(items []string) string {
	shown := make([]string, len(items))
	for i, item := range items {
		shown[i] = printable(item)
	}
	return cmp.Or(strings.Join(shown, ", "), "none")
}
