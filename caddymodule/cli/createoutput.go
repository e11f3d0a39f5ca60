package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

// A rowKey is what has become of one row of a list.
type rowKey struct {
	Line int `json:"line"`
	customers.NewKey
	// Unconfirmed is set if the gateway's answer was lost.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
}

// A keyWriter writes the keys of `create --csv` as they are made.
type keyWriter interface {
	begin() error
	write(rows []sheet.Row, keys []rowKey) error
	// end takes the rows that were not made.
	end(rest []sheet.Row) error
	howToResume() string
}

// A keyOutput is where keys go. After one failure it writes no more.
type keyOutput struct {
	to io.Writer
	// file is nil for standard output.
	file *os.File
	err  error
}

// openKeyOutput never replaces a file, which may be the only copy of some keys.
func openKeyOutput(cmd *cobra.Command, path string) (*keyOutput, error) {
	if path == "" || path == "-" {
		return &keyOutput{to: cmd.OutOrStdout()}, checkWritable(cmd.OutOrStdout())
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s exists; give --out a new file", path)
	}
	return &keyOutput{to: file, file: file}, err
}

// put returns once what fill writes is stored.
func (o *keyOutput) put(fill func(io.Writer) error) error {
	if o.err == nil {
		o.err = fill(o.to)
	}
	if o.err == nil && o.file != nil {
		o.err = o.file.Sync()
	}
	return o.err
}

func (o *keyOutput) close() {
	if o.file != nil {
		_ = o.file.Close() // all is synced
	}
}

// A sheetKeyWriter prints the list again with its ids and keys, so that a run on that makes nothing twice.
type sheetKeyWriter struct {
	out     *keyOutput
	header  *header
	sheet   *sheet.Sheet
	newKeys bool
}

func (w *sheetKeyWriter) begin() error {
	for i, title := range w.header.titles {
		foreign := func(row sheet.Row) bool {
			text := sheet.Value(row.Cells[i])
			return text != "" && !record.IsKeyID(text)
		}
		if title == keyIDColumn && !w.header.ignored[i] && !slices.ContainsFunc(w.sheet.Rows, foreign) { // another gateway's ids stay
			w.header.position[keyIDColumn] = i
		}
	}
	w.header.addColumn(w.sheet, idColumn)
	w.header.addColumn(w.sheet, keyIDColumn)
	if w.newKeys {
		w.header.addColumn(w.sheet, plainKeyColumn)
	}
	head := *w.sheet
	head.Rows = nil
	return w.out.put(head.Write)
}

func (w *sheetKeyWriter) write(rows []sheet.Row, keys []rowKey) error {
	table, at := make([][]string, len(rows)), w.header.position
	for i, row := range rows {
		table[i] = make([]string, len(w.sheet.Header))
		copy(table[i], row.Cells)
	}
	for i, key := range keys {
		table[i][at[idColumn]], table[i][at[keyIDColumn]] = key.LicenseID, key.KeyID
		if key.Key != "" {
			table[i][at[plainKeyColumn]] = key.Key
		}
	}
	return w.out.put(func(to io.Writer) error { return sheet.WriteRows(to, cmp.Or(w.sheet.Separator, ','), table) })
}

func (w *sheetKeyWriter) end(rest []sheet.Row) error { return w.write(rest, nil) }

func (*sheetKeyWriter) howToResume() string {
	return "The output has every row, and every key that may work. To finish, run the command again with that output as --csv; it makes nothing twice"
}

// A jsonKeyWriter prints an array.
type jsonKeyWriter struct {
	out     *keyOutput
	started bool
}

func (w *jsonKeyWriter) print(text []byte) error {
	return w.out.put(func(to io.Writer) error {
		_, err := to.Write(text)
		return err
	})
}

func (w *jsonKeyWriter) begin() error { return w.print([]byte("[")) }

func (w *jsonKeyWriter) write(_ []sheet.Row, keys []rowKey) error {
	var text bytes.Buffer
	for _, key := range keys {
		if w.started {
			text.WriteString(",")
		}
		w.started = true
		item, _ := json.Marshal(key) // it has only texts, numbers and booleans
		text.WriteString("\n  ")
		text.Write(item)
	}
	return w.print(text.Bytes())
}

func (w *jsonKeyWriter) end([]sheet.Row) error { return w.print([]byte("\n]\n")) }

func (*jsonKeyWriter) howToResume() string {
	return "The output has every key that may work. To finish, put its keys in the list's key column and run the command again; it makes nothing twice"
}
