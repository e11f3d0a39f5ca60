package sheet

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// The limits of a table, which are about those of a spreadsheet. Empty rows do
// not count. A limit on bytes is not enough, since a cell of one byte takes 16.
const (
	maxRows     = 1_000_000
	maxColumns  = 16_384
	maxCells    = 10_000_000
	maxRowBytes = 1 << 20
)

var errLongRow = fmt.Errorf("a row is longer than %d MiB", maxRowBytes>>20)

// Rows returns all rows that are not empty, of any width, for a list that need
// not have a header. It finds the encoding and the separator as [Parse] does.
func Rows(raw []byte, rank func(cell string) Rank) ([]Row, error) {
	rows, _, err := new(Sheet).read(raw, rank)
	return rows, err
}

// read returns the rows and the index of the header, and notes the file's form in s.
func (s *Sheet) read(raw []byte, rank func(cell string) Rank) (rows []Row, header int, err error) {
	text := textenc.Decode(raw)
	s.BOM = text != string(raw)
	if strings.ContainsRune(text, 0) {
		return nil, 0, errors.New("this is not a text file; save the sheet as CSV")
	}
	const dosEndOfFile = "\x1a"
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(strings.TrimRight(text, dosEndOfFile))
	l := s.findLayout(text, rank)
	if len(l.rows) == 0 {
		return nil, 0, l.err
	}
	s.Separator = l.separator
	r := newRowReader(text, l.separator)
	r.skipLines(l.rows[l.header].Line - 1)
	rows = slices.Clone(l.rows[:l.header])
	for cells := 0; ; {
		row, err := r.next()
		if errors.Is(err, io.EOF) {
			return rows, l.header, nil
		} else if err != nil {
			return nil, 0, err
		}
		rows = append(rows, row)
		cells += len(row.Cells)
		if len(rows)-l.header-1 > maxRows || cells > maxCells {
			return nil, 0, fmt.Errorf("line %d: a list has at most %d rows and %d cells; split it", row.Line, maxRows, maxCells)
		}
	}
}

// A rowReader reads rows of a bounded size.
type rowReader struct {
	csv     *csv.Reader
	source  *rowSource
	skipped int // lines
}

func newRowReader(text string, separator rune) *rowReader {
	source := &rowSource{text: text}
	r := csv.NewReader(source)
	r.Comma = separator
	r.FieldsPerRecord = -1
	r.TrimLeadingSpace = separator != '\t'
	r.ReuseRecord = true
	return &rowReader{csv: r, source: source}
}

// skipLines must come before the first row.
func (r *rowReader) skipLines(n int) {
	for range n {
		_, r.source.text, _ = strings.Cut(r.source.text, "\n")
	}
	r.skipped = n
}

// next returns the next row that is not empty, or [io.EOF].
func (r *rowReader) next() (Row, error) {
	for {
		r.source.taken = 0
		cells, err := r.csv.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return Row{}, fmt.Errorf(`line %d: a quotation mark is out of place; put the cell in quotes and write each " in it as ""`, r.skipped+bad.StartLine)
		}
		if len(cells) == 0 {
			return Row{}, err
		}
		line, _ := r.csv.FieldPos(0)
		line += r.skipped
		switch {
		case err != nil:
			return Row{}, fmt.Errorf("line %d: %w", line, err)
		case len(cells) > maxColumns:
			return Row{}, fmt.Errorf("line %d: a row has at most %d cells", line, maxColumns)
		case !isEmpty(cells):
			return Row{line, slices.Clone(cells)}, nil
		}
	}
}

// A rowSource cuts off a row that is too long, which a [csv.Reader] would split
// into cells whatever its length.
type rowSource struct {
	text  string
	taken int // since the row began, less line breaks: the reader skips empty lines
}

func (s *rowSource) Read(p []byte) (int, error) {
	switch {
	case s.text == "":
		return 0, io.EOF
	case s.taken > maxRowBytes:
		return 0, errLongRow
	}
	n := copy(p, s.text)
	s.taken += n - strings.Count(s.text[:n], "\n")
	s.text = s.text[n:]
	return n, nil
}
