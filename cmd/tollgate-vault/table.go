package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/sheet"
)

// A table says how items of one type are shown as text or CSV.
type table[Item any] struct {
	columns []string
	cells   func(Item) []string
}

func (t table[Item]) printOne(format string, item Item) error {
	if format == "json" {
		return printJSON(item)
	}
	return t.print(format, []Item{item})
}

func (t table[Item]) print(format string, items []Item) error {
	switch format {
	case "json":
		return printJSON(append([]Item{}, items...))
	case "csv":
		s := sheet.Sheet{Header: t.columns}
		for _, item := range items {
			s.Rows = append(s.Rows, sheet.Row{Cells: t.cells(item)})
		}
		return s.Write(os.Stdout)
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, strings.ToUpper(strings.Join(t.columns, "\t")))
	for _, item := range items {
		cells := t.cells(item)
		for i, cell := range cells {
			if strings.ContainsFunc(cell, func(r rune) bool { return !strconv.IsPrint(r) }) {
				cells[i] = strconv.Quote(cell)
			}
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	return w.Flush()
}

func printJSON[Value any](value Value) error {
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "  ")
	return out.Encode(value)
}

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}
