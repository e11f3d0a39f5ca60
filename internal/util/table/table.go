// Package table prints a command's results as aligned text, CSV or JSON. Start
// from [Print], or from [Stream] for a list of any length.
package table

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

// A Layout is how items become rows. JSON has the items themselves.
type Layout[Item any] struct {
	Header []string
	Cells  func(Item) []string
}

// A table prints any number of items in bounded memory. Nothing is printed
// before the first batch is full or the table ends.
type table[Item any] struct {
	Layout[Item]
	format  Format
	out     *bufio.Writer
	batch   []Item
	widths  []int
	started bool
}

// batchSize is how many rows decide the width of the columns together.
const batchSize = 1000

func newTable[Item any](w io.Writer, f Format, l Layout[Item]) *table[Item] {
	return &table[Item]{Layout: l, format: f, out: bufio.NewWriterSize(w, 64<<10), widths: make([]int, len(l.Header))}
}

// Print prints a whole table.
func Print[Item any](w io.Writer, f Format, l Layout[Item], items []Item) error {
	t := newTable(w, f, l)
	t.batch = items
	return t.finish()
}

// PrintOne prints a table of one row, which in JSON is no list.
func PrintOne[Item any](w io.Writer, f Format, l Layout[Item], item Item) error {
	if f == JSON {
		return WriteJSON(w, item)
	}
	return Print(w, f, l, []Item{item})
}

// Stream prints the items that read yields. If read fails, so does the table, visibly.
func Stream[Item any](w io.Writer, f Format, l Layout[Item], read func(yield func(Item) error) error) error {
	t := newTable(w, f, l)
	if err := read(t.add); err != nil {
		return errors.Join(err, t.abort())
	}
	return t.finish()
}

func (t *table[Item]) add(item Item) error {
	t.batch = append(t.batch, item)
	if len(t.batch) < batchSize {
		return nil
	}
	return t.print()
}

// finish ends a table that has all of its items.
func (t *table[Item]) finish() error {
	if err := t.print(); err != nil {
		return err
	}
	if t.format == JSON {
		t.write("\n]\n")
	}
	return t.out.Flush()
}

// abort prints the items that came, and ends the table so that neither a
// person nor a parser takes it for complete.
func (t *table[Item]) abort() error {
	if !t.started && len(t.batch) == 0 {
		return nil
	}
	if err := t.print(); err != nil {
		return err
	}
	if t.format == JSON {
		t.write("\n")
	}
	t.write("INCOMPLETE: the command failed before the end of this list\n")
	return t.out.Flush()
}

// write leaves an error for Flush to report.
func (t *table[Item]) write(text string) { _, _ = t.out.WriteString(text) }

func (t *table[Item]) print() (err error) {
	switch t.format {
	case JSON:
		err = t.printJSON()
	case CSV:
		err = sheet.WriteRows(t.out, ',', t.rows())
	default:
		t.printText(t.rows())
	}
	t.batch = t.batch[:0]
	t.started = true
	if err != nil {
		return err
	}
	return t.out.Flush()
}

func (t *table[Item]) rows() (rows [][]string) {
	if !t.started {
		rows = append(rows, t.Header)
	}
	for _, item := range t.batch {
		rows = append(rows, t.Cells(item))
	}
	return rows
}

func (t *table[Item]) printJSON() error {
	if !t.started {
		t.write("[")
	}
	for i, item := range t.batch {
		text, err := json.Marshal(item)
		if err != nil {
			return err
		}
		if t.started || i > 0 {
			t.write(",")
		}
		t.write("\n  " + string(text))
	}
	return nil
}

func (t *table[Item]) printText(rows [][]string) {
	for _, cells := range rows {
		for i, cell := range cells {
			t.widths[i] = max(t.widths[i], utf8.RuneCountInString(Printable(cell)))
		}
	}
	for _, cells := range rows {
		var line []byte
		for i, cell := range cells {
			cell = Printable(cell)
			line = append(append(line, cell...), strings.Repeat(" ", t.widths[i]-utf8.RuneCountInString(cell)+2)...)
		}
		t.write(strings.TrimRight(string(line), " ") + "\n")
	}
}
