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
	// Certain is a name that cannot be a value, such as "expires".
	Certain
)

const (
	// MaxTitleRows is how many rows may stand above a header.
	MaxTitleRows = 10
	// maxTitleRowsByWidth applies above a header that is recognized only by its width.
	maxTitleRowsByWidth = 3
	sampleRows          = 2 * MaxTitleRows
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

// findLayout follows Excel's "sep=" line, or else takes the separator that makes
// the best table.
func (s *Sheet) findLayout(text string, rank func(string) Rank) layout {
	candidates := ",;\t|"
	if m := separatorHint.FindStringSubmatch(text); m != nil {
		s.SepLine = true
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
	return slices.MaxFunc(layouts, func(a, b layout) int { return slices.Compare(a.score(), b.score()) })
}

// sample reads the first rows. It tolerates stray quotation marks, which a title may have.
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

// findHeader takes the first row unless a later one ranks higher. It is
// conservative, since a row of data that is taken for a title is not processed.
func (l *layout) findHeader(rank func(string) Rank) {
	widest, lastColumn := 0, 0 // of the rows above: the most cells filled, and the last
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
			r == Certain,
			r == Likely && width > widest && (l.rank == Unknown || widest == 1),
			r > l.rank && widest == 1,
			l.rank == Unknown && widest == 1 && width > lastColumn && i <= maxTitleRowsByWidth:
			l.header, l.rank = i, r
		}
		if l.rank == Certain {
			return
		}
		widest, lastColumn = max(widest, width), max(lastColumn, usedWidth(row.Cells))
	}
}

// score ranks a layout; earlier elements outweigh later ones.
func (l layout) score() []int {
	if len(l.rows) == 0 {
		return nil
	}
	header := l.rows[l.header].Cells
	width := usedWidth(header)
	ragged := slices.ContainsFunc(l.rows[l.header:], func(r Row) bool { return len(r.Cells) < width || usedWidth(r.Cells) > width })
	point := map[bool]int{true: 1}
	return []int{point[width > 1 && !ragged], point[l.rank == Certain], point[width > 1], -l.header, len(header)}
}
