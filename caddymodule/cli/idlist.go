package cli

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

// licenseIDs returns the ids in args, or those on standard input for "-".
func licenseIDs(cmd *cobra.Command, args []string) (ids []string, err error) {
	switch {
	case !slices.Contains(args, "-"):
		ids, err = argumentIDs(args)
	case len(args) > 1:
		return nil, errors.New("give ids or -, but not both")
	default:
		ids, err = pipedIDs(cmd)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w; nothing was changed", err)
	case len(ids) == 0:
		return nil, fmt.Errorf("no license id was given; %w", cmdline.Usage(cmd))
	}
	return ids, nil
}

func argumentIDs(args []string) (ids []string, err error) {
	for i, text := range args {
		id, err := parseLicenseID(text)
		if err != nil && strings.ContainsAny(text, ",;\t") {
			err = errors.New("it has several values; give one license id in each argument")
		}
		if err != nil {
			return nil, fmt.Errorf("argument %d: %w", i+1, err)
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func pipedIDs(cmd *cobra.Command) ([]string, error) {
	raw, err := readInput(cmd, "-", admin.MaxBody/2)
	if err != nil {
		return nil, err
	}
	rows, err := sheet.Rows(raw, rankIDHeading)
	if err != nil {
		return nil, err
	}
	if n := titleRows(rows); n > 0 {
		rows = rows[n:]
		cmdline.Note(cmd, "The heading is line %d; the title above it is skipped.", rows[0].Line)
	}
	var list idList
	for i, row := range rows {
		err := list.add(row)
		if i == 0 && errors.Is(err, revocation.ErrMalformed) {
			err = fmt.Errorf("%w; if the list has a title or a heading, put %s right above the ids", err, idColumn)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", row.Line, err)
		}
	}
	if list.blank > 0 {
		cmdline.Note(cmd, "Warning: %d of the rows have no license id and are skipped; the first is line %d.", list.blank, list.firstBlank)
	}
	return list.ids, nil
}

var (
	// idHeading names the column of ids in any table.
	idHeading = regexp.MustCompile(`(?i)^licen[cs]e[\pZ._-]*(uu)?ids?:?$`)
	// singleColumnHeading does so only in a one-column list. Beside other columns, it
	// could be a customer's id or the name of a plan.
	singleColumnHeading = regexp.MustCompile(`(?i)^((uu)?id|licen[cs]e)s?:?$`)
	// startsWithLicense is a fast path that skips the slower tests for most cells.
	startsWithLicense = regexp.MustCompile(`(?i)^\PL*licen[cs]e`)
)

// isIDHeading also holds for each title under which `issue` writes ids.
func isIDHeading(cell string) bool {
	cell = sheet.Value(cell)
	if !startsWithLicense.MatchString(cell) {
		return false
	}
	return idHeading.MatchString(cell) || issueColumns.columnTitled(cell) == idColumn
}

func rankIDHeading(cell string) sheet.Rank {
	if isIDHeading(cell) {
		return sheet.Certain
	}
	return sheet.Unknown
}

func isHeading(row sheet.Row) bool {
	values := row.Values()
	if slices.ContainsFunc(values, isIDHeading) {
		return !slices.ContainsFunc(values, isLongID) // or it is a row whose note says "license id"
	}
	return len(values) == 1 && singleColumnHeading.MatchString(values[0])
}

const uuidDigits = 32

// isLongID holds for a UUID and a token's id, which no title could be taken for.
func isLongID(text string) bool {
	return len(text) >= uuidDigits && strings.Trim(strings.ToLower(text), "0123456789abcdef-") == "" && isID(text)
}

func isID(text string) bool {
	_, err := revocation.ParseID(text)
	return err == nil
}

// titleRows counts the rows above the heading, unless one of them may hold an id.
func titleRows(rows []sheet.Row) int {
	for i, row := range rows[:min(len(rows), sheet.MaxTitleRows+1)] {
		if isHeading(row) {
			return i
		}
		values := row.Values()
		for _, text := range values {
			if isID(text) && strings.ContainsAny(text, "0123456789_") && (len(values) == 1 || len(text) >= uuidDigits) {
				return 0
			}
		}
	}
	return 0
}

// An idList collects the ids of bare lists and of tables, which may follow one another.
type idList struct {
	ids []string
	// column and width are those of the latest heading. In a bare list, width is at most 1.
	column, width     int
	blank, firstBlank int
}

func (l *idList) add(row sheet.Row) error {
	if isHeading(row) {
		return l.setHeading(row)
	}
	text, err := l.cell(row)
	if err != nil {
		return err
	}
	if text == "" {
		if l.blank == 0 {
			l.firstBlank = row.Line
		}
		l.blank++
		return nil
	}
	id, err := parseLicenseID(text)
	if err != nil {
		return err
	}
	if len(l.ids) == revocation.MaxIDs {
		return revocation.ErrTooMany
	}
	l.ids = append(l.ids, id)
	return nil
}

func (l *idList) setHeading(row sheet.Row) error {
	var named []int
	for i, cell := range row.Cells {
		if isIDHeading(cell) {
			named = append(named, i)
		}
	}
	if named == nil { // a single-column heading
		l.width = 1
		return nil
	}
	l.width = row.Width()
	// `issue` adds its own column after a shop's "License ID".
	l.column = named[len(named)-1]
	if len(named) > 1 && sheet.Value(row.Cells[l.column]) != idColumn {
		return fmt.Errorf("columns %d and %d both name license ids; remove or rename one", named[0]+1, l.column+1)
	}
	return nil
}

func (l *idList) cell(row sheet.Row) (string, error) {
	if l.width > 1 {
		if row.Width() > l.width || len(row.Cells) < l.width {
			return "", fmt.Errorf("it has %d cells but the heading names %d; complete the row, and quote a cell that holds a separator", len(row.Cells), l.width)
		}
		return sheet.Value(row.Cells[l.column]), nil
	}
	values := row.Values()
	if len(values) > 1 {
		return "", fmt.Errorf("it has several values; give one license id in each line, or name the column of ids %s", idColumn)
	}
	return values[0], nil
}
