package sheet

import (
	"errors"
	"io"
	"regexp"
	"slices"
)

// A Rank says how surely a cell is the name of a column.
type Rank int

const (
	// Unknown is any text.
	Unknown Rank = iota
	// Likely is a usual name that could also be a value, such as "trial".
	Likely
	// Sure is a name that is no value, such as "expires".
	Sure
)

const (
	// MaxTitleRows is how many rows may stand above a header.
	MaxTitleRows = 10
	// maxBlindTitleRows applies above a header that only its width gives away.
	maxBlindTitleRows = 3
	sampleRows        = 2 * MaxTitleRows
)

// A layout is one reading of the first rows of a file.
type layout struct {
	separator rune
	rows      []Row
	header    int // index in rows
	rank      Rank
	err       error // what ended rows early
}

var separatorHint = regexp.MustCompile(`^"?(?i:sep)=([,;|\t])"?[,;\t ]*\n`)

// findLayout obeys Excel's "sep=" line, or else takes the separator that makes
// the best table.
func (s *Sheet) findLayout(text string, rank func(string) Rank) layout {
	candidates := ",;\t|"
	if m := separatorHint.FindStringSubmatch(text); m != nil {
		s.Hinted = true
		candidates, text = m[1], text[len(m[0])-1:] // the line break stays, so that lines keep their numbers
	}
	var layouts []layout
	for _, separator := range candidates {
		l := sample(text, separator)
		if len(l.rows) == 0 && l.err != nil { // with another separator, a row of too many cells would pass for one cell
			return l
		}
		l.findHeader(rank)
		layouts = append(layouts, l)
	}
	return slices.MaxFunc(layouts, func(a, b layout) int { return slices.Compare(a.merits(), b.merits()) })
}

// sample reads the first rows. It forgives stray quotation marks, which a title may have.
func sample(text string, separator rune) layout {
	l := layout{separator: separator}
	r := newRowReader(text, separator)
	r.csv.LazyQuotes = true
	for len(l.rows) < sampleRows {
		row, err := r.next()
		if err != nil {
			if !errors.Is(err, io.EOF) {
				l.err = err
			}
			break
		}
		l.rows = append(l.rows, row)
	}
	return l
}

// findHeader takes the first row unless a later one has a better claim. It is
// wary, since a row of data that is taken for a title is not processed.
func (l *layout) findHeader(rank func(string) Rank) {
	widest, reach := 0, 0 // of the rows above: the most cells filled, and the last
	for i, row := range l.rows[:min(len(l.rows), MaxTitleRows+1)] {
		r, width := Unknown, 0
		for _, cell := range row.Cells {
			if !isBlank(cell) {
				r = max(r, rank(cell))
				width++
			}
		}
		switch {
		case i == 0,
			r == Sure,
			r == Likely && width > widest && (l.rank == Unknown || widest == 1),
			r > l.rank && widest == 1,
			l.rank == Unknown && widest == 1 && width > reach && i <= maxBlindTitleRows:
			l.header, l.rank = i, r
		}
		if l.rank == Sure {
			return
		}
		widest, reach = max(widest, width), max(reach, filled(row.Cells))
	}
}

// merits lists what speaks for a layout, weightiest first.
func (l layout) merits() []int {
	if len(l.rows) == 0 {
		return nil
	}
	header := l.rows[l.header].Cells
	width := filled(header)
	ragged := slices.ContainsFunc(l.rows[l.header:], func(r Row) bool { return len(r.Cells) < width || filled(r.Cells) > width })
	point := map[bool]int{true: 1}
	return []int{point[width > 1 && !ragged], point[l.rank == Sure], point[width > 1], -l.header, len(header)}
}
