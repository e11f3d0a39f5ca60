// Package sheet reads CSV as spreadsheets save it, and writes CSV that is safe
// to open in one. Start from [Parse], [Rows] or [Sheet.Write].
package sheet

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// A Sheet is a table whose rows are all as wide as its header. Cells in a
// legacy code page keep their bytes, so they need not be valid UTF-8.
type Sheet struct {
	// Title is what stands above the header.
	Title      [][]string
	Header     []string
	HeaderLine int
	Rows       []Row
	// Separator stands between cells. Zero means a comma.
	Separator rune
	// BOM is set for text that had a byte-order mark or was UTF-16. It is written
	// back with a mark, without which Excel takes UTF-8 for a legacy code page.
	BOM bool
	// SepLine is set if a "sep=" line names the separator.
	SepLine bool
}

// A Row is one record, and the line of the file on which it starts.
type Row struct {
	Line  int
	Cells []string
}

// Width counts cells up to the last that holds anything.
func (r Row) Width() int { return usedWidth(r.Cells) }

// Values returns the [Value] of each cell that holds anything.
func (r Row) Values() (values []string) {
	for _, cell := range r.Cells {
		if !isBlank(cell) {
			values = append(values, Value(cell))
		}
	}
	return values
}

// Parse reads a table. It finds the encoding, the separator and, helped by rank,
// the header, and skips empty rows. Errors give a line but quote no cell.
func Parse(raw []byte, rank func(cell string) Rank) (*Sheet, error) {
	s := new(Sheet)
	rows, header, err := s.read(raw, rank)
	if err != nil {
		return nil, err
	}
	for i, row := range rows {
		if i < header {
			s.Title = append(s.Title, row.Cells)
		} else if err := s.add(row); err != nil {
			return nil, fmt.Errorf("line %d: %w", row.Line, err)
		}
	}
	if len(s.Rows) == 0 {
		return nil, errNoRows
	}
	if last := s.Rows[len(s.Rows)-1]; totalsRow.MatchString(strings.Join(last.Cells, " ")) {
		return nil, fmt.Errorf("line %d: it is a row of totals; remove it", last.Line)
	}
	return s, nil
}

var (
	errNoRows = errors.New("there are no rows; the file needs a line that names the columns, and rows below it")

	totalsRow = regexp.MustCompile(`(?i)^\s*((grand |sub)?totals?|sum)\PL*$`)
)

func (s *Sheet) add(row Row) error {
	width := usedWidth(row.Cells)
	switch {
	case s.Header == nil:
		s.Header = row.Cells[:width]
		s.HeaderLine = row.Line
		// The first column may go unnamed, as the row numbers of an export do.
		if i := slices.IndexFunc(s.Header[1:], isBlank); i >= 0 {
			return fmt.Errorf("column %d has no name; name it, and keep the header to one line", i+2)
		}
	case width > len(s.Header):
		return fmt.Errorf("it has %d cells but the header names %d; name every column; a cell that holds %q needs quotes",
			width, len(s.Header), s.Separator)
	case len(row.Cells) < len(s.Header):
		return fmt.Errorf("it has %d of the header's %d cells; complete the row or remove it", len(row.Cells), len(s.Header))
	case slices.EqualFunc(row.Cells[:width], s.Header, sameText):
		return errors.New("it repeats the header; remove it")
	default:
		s.Rows = append(s.Rows, Row{row.Line, row.Cells[:len(s.Header)]})
	}
	return nil
}

// usedWidth counts cells up to the last that holds anything.
func usedWidth(cells []string) int {
	n := len(cells)
	for n > 0 && isBlank(cells[n-1]) {
		n--
	}
	return n
}

func isBlank(cell string) bool { return textenc.Trim(cell) == "" }

func sameText(a, b string) bool { return textenc.Trim(a) == textenc.Trim(b) }

// isEmpty also holds for a rule of dashes.
func isEmpty(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return strings.ContainsFunc(cell, isWordOrNumber) })
}

// isWordOrNumber also holds for any byte of a legacy code page.
func isWordOrNumber(r rune) bool {
	return unicode.IsLetter(r) || unicode.IsNumber(r) || r == utf8.RuneError
}
