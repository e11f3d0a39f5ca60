package sheet

import (
	"cmp"
	"encoding/csv"
	"io"
	"regexp"
	"slices"
	"strings"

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
	out := csv.NewWriter(w)
	out.Comma = separator
	for _, cells := range rows {
		_ = out.Write(escapeFormulas(cells)) // Error reports a failure
	}
	out.Flush()
	return out.Error()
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
