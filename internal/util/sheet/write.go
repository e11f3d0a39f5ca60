package sheet

import (
	"bufio"
	"cmp"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// Write prints the sheet as [WriteRows] does, in the form in which it was read.
func (s *Sheet) Write(w io.Writer) error {
	if s.BOM {
		if _, err := io.WriteString(w, "\ufeff"); err != nil {
			return err
		}
	}
	// Excel ignores the mark of a file that has a "sep=" line.
	if s.SepLine && !s.BOM {
		if _, err := io.WriteString(w, "sep="+string(s.Separator)+"\n"); err != nil {
			return err
		}
	}
	rows := append(slices.Clone(s.Title), s.Header)
	for _, row := range s.Rows {
		rows = append(rows, row.Cells)
	}
	return WriteRows(w, cmp.Or(s.Separator, ','), rows)
}

// WriteRows prints CSV. A cell that a spreadsheet would run as a formula gets an
// apostrophe before it, which makes it text.
func WriteRows(w io.Writer, separator rune, rows [][]string) error {
	out := bufio.NewWriter(w)
	for _, cells := range rows {
		cells = escapeFormulas(cells)
		for i, cell := range cells {
			if needsQuotes(cell, separator) {
				cells[i] = `"` + strings.ReplaceAll(cell, `"`, `""`) + `"`
			}
		}
		_, _ = out.WriteString(strings.Join(cells, string(separator)) + "\n") // Flush reports a failure
	}
	return out.Flush()
}

// needsQuotes holds where encoding/csv would quote, which cannot be made to quote more,
// and for a cell in which a spreadsheet that splits on another separator would find a formula.
func needsQuotes(cell string, separator rune) bool {
	if cell == `\.` || strings.ContainsAny(cell, string(separator)+"\"\r\n") || strings.IndexFunc(cell, unicode.IsSpace) == 0 {
		return true
	}
	parts := strings.FieldsFunc(cell, func(r rune) bool { return r == ',' || r == ';' || r == '\t' })
	return slices.ContainsFunc(parts, isFormula)
}

// Value returns what a cell says: its text without the white space around it
// or the apostrophe that [Sheet.Write] adds.
func Value(cell string) string {
	cell = textenc.Trim(cell)
	if rest, ok := strings.CutPrefix(cell, "'"); ok && isFormula(rest) {
		return textenc.Trim(rest)
	}
	return cell
}

func escapeFormulas(cells []string) []string {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		if isFormula(cell) {
			cell = "'" + cell
		}
		safe[i] = cell
	}
	return safe
}

var (
	formulaStart = regexp.MustCompile(`^[-=+@－＝＋＠]`)
	signedNumber = regexp.MustCompile(`^[-+]\d+([.,]\d+)?$`)
)

func isFormula(cell string) bool {
	cell = textenc.Trim(cell)
	return formulaStart.MatchString(cell) && !signedNumber.MatchString(cell)
}
