package cli

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A batch issues the keys of one sheet.
type batch struct {
	*header
	issuer            ed25519.PrivateKey
	defaults          keysat.Terms
	seats             string            // the flag's
	issued            []issuedKey       // nil unless they are to be printed as JSON
	lines             map[uuid.UUID]int // on which each license was issued
	filled            map[string]int    // how many rows fill each known column
	invalid           map[string]int    // how many of its cells are invalid
	changed           map[string]int    // how many new keys differ from the old in each way
	products, granted nameCounts
	flagSet           func(flag string) bool
	expired, replaced int
}

func (o *issueOptions) issueSheet(cmd *cobra.Command, issuer ed25519.PrivateKey, defaults keysat.Terms) error {
	write, err := o.sheetWriter(cmd)
	if err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	s, h, err := o.read(cmd, issueColumns)
	if err != nil {
		return err
	}
	if _, ok := h.position["product"]; !ok && defaults.Product == uuid.Nil {
		return errors.New("--csv: the header names no product column; add one, or give --product")
	}
	b := &batch{
		header: h, issuer: issuer, defaults: defaults, seats: o.seats, flagSet: cmd.Flags().Changed,
		lines: map[uuid.UUID]int{}, filled: map[string]int{}, invalid: map[string]int{}, changed: map[string]int{},
	}
	if o.format == table.JSON {
		b.issued = []issuedKey{}
	}
	if err := b.fill(cmd, s); err != nil {
		return err
	}
	if err := write(s); err != nil {
		return fmt.Errorf("writing the list: %w", err)
	}
	if o.format == table.JSON {
		if err := table.Print(cmd.OutOrStdout(), o.format, issuedKeyLayout, b.issued); err != nil {
			return err
		}
	}
	b.summarize(cmd)
	return nil
}

// fill writes each row's license id and key into s, in columns added if need be.
func (b *batch) fill(cmd *cobra.Command, s *sheet.Sheet) error {
	b.addColumn(s, idColumn)
	b.addColumn(s, keyColumn)
	var rowErrors []error
	for i, row := range s.Rows {
		row.Cells = append(row.Cells, make([]string, len(s.Header)-len(row.Cells))...)
		if err := b.issue(row); err != nil && len(rowErrors) < maxErrorsShown {
			rowErrors = append(rowErrors, fmt.Errorf("line %d: %w", row.Line, err))
		}
		s.Rows[i] = row
		if done := i + 1; done%progressRows == 0 {
			cmdline.Note(cmd, "Row %d of %d", done, len(s.Rows))
		}
	}
	if len(rowErrors) == 0 {
		return nil
	}
	for _, c := range b.columns {
		if b.invalid[c.name] > 0 {
			rowErrors = append(rowErrors, fmt.Errorf("if the %s column is not meant for these keys, add %s", c.name, b.ignoreFlag(b.position[c.name])))
		}
	}
	return fmt.Errorf("--csv: no keys issued; fix %d of %d rows:\n%w", len(s.Rows)-len(b.lines), len(s.Rows), errors.Join(rowErrors...))
}

func (b *batch) issue(row sheet.Row) error {
	t := b.defaults
	t.ID = uuid.New()
	for _, c := range b.columns {
		text, set := b.cell(row, c.name), issueSetters[c.name]
		if text == "" || set == nil {
			continue
		}
		b.filled[c.name]++
		if err := cmp.Or(checkCell(text), set(&t, text)); err != nil {
			b.invalid[c.name]++
			return cellError(c.name, text, err)
		}
	}
	if err := b.addSeats(row, &t); err != nil {
		return err
	}
	if t.Product == uuid.Nil {
		return errors.New("the product is empty; fill it in, or give --product")
	}
	if line, taken := b.lines[t.ID]; taken {
		return fmt.Errorf("line %d has the same %s; empty the cell to get a new one", line, idColumn)
	}
	if err := b.checkOldKey(row, t); err != nil {
		return err
	}
	key, err := keysat.Issue(b.issuer, t)
	if err != nil {
		return err
	}
	if expiredAtIssue(t) {
		b.expired++
	}
	for _, code := range t.Entitlements {
		b.granted.add(code)
	}
	if at, ok := b.position["product"]; ok {
		b.products.add(cmp.Or(strings.ToLower(sheet.Value(row.Cells[at])), "--product"))
	}
	if b.issued != nil {
		described := describeIssued(key, t)
		described.Line = row.Line
		b.issued = append(b.issued, described)
	}
	b.lines[t.ID] = row.Line
	row.Cells[b.position[idColumn]], row.Cells[b.position[keyColumn]] = t.ID.String(), key
	return nil
}

// addSeats adds the row's number of seats, or else the flag's, to t's entitlements.
func (b *batch) addSeats(row sheet.Row, t *keysat.Terms) (err error) {
	text := b.cell(row, seatsColumn.name)
	if text == "" {
		if t.Entitlements, err = withSeats(t.Entitlements, b.seats); err != nil {
			return fmt.Errorf("--seats: %w", err)
		}
		return nil
	}
	b.filled[seatsColumn.name]++
	if t.Entitlements, err = withSeats(t.Entitlements, text); err != nil {
		b.invalid[seatsColumn.name]++
		return cellError(seatsColumn.name, text, err)
	}
	return nil
}

// checkOldKey refuses to write over anything but a LIC1 key, or to drop one of
// that key's terms only because no cell or flag repeats it.
func (b *batch) checkOldKey(row sheet.Row, t keysat.Terms) error {
	text := b.cell(row, keyColumn)
	if text == "" || noValue.MatchString(text) {
		return nil
	}
	old, err := verify.ParseLIC1(textenc.StripSpace(text))
	if err != nil {
		b.invalid[keyColumn]++
		return fmt.Errorf("%s holds no LIC1 key, and would be overwritten; rename the column to keep it", keyColumn)
	}
	oldCodes := withoutSeats(old.Entitlements)
	oldSeats, wasLimited := seatLimit(old.Entitlements)
	var dropped []string
	for _, term := range []struct {
		column, flag string
		lost         bool
	}{
		{"expires", "expires", !old.ExpiresAt.IsZero() && t.ExpiresAt.IsZero()},
		{"trial", "trial", old.Flags&verify.LIC1Trial != 0 && !t.Trial},
		{"fingerprint", "fingerprint", old.Flags&verify.LIC1Bound != 0 && t.Fingerprint == ""},
		{"entitlements", "entitlement", len(oldCodes) > 0 && len(withoutSeats(t.Entitlements)) == 0},
		{"seats", "seats", wasLimited && record.SeatsAmong(t.Entitlements) == ""},
	} {
		if term.lost && b.cell(row, term.column) == "" && !b.flagSet(term.flag) {
			dropped = append(dropped, term.column)
		}
	}
	if dropped != nil {
		return fmt.Errorf("the new key would drop terms of the old one (%s); give each as a flag or a cell, or empty %s to drop them", strings.Join(dropped, ", "), keyColumn)
	}
	b.replaced++
	if old.LicenseID != t.ID.String() {
		b.changed["license_id, so usage and revocation do not carry over"]++
	}
	if old.ProductID != t.Product.String() {
		b.changed["product"]++
	}
	if seats, limited := seatLimit(t.Entitlements); limited && wasLimited && seats < oldSeats {
		b.changed["number of seats, which is lower"]++
	}
	if slices.ContainsFunc(oldCodes, func(code string) bool { return !slices.Contains(t.Entitlements, code) }) {
		b.changed["set of entitlements, which lacks an old one"]++
	}
	return nil
}

// sheetWriter returns what writes the finished list. The only file that it
// replaces is the list itself: any other may be the sole record of some ids.
func (o *issueOptions) sheetWriter(cmd *cobra.Command) (func(*sheet.Sheet) error, error) {
	if o.out == "" || o.out == "-" {
		if o.format == table.JSON { // which takes the list's place
			return func(*sheet.Sheet) error { return nil }, nil
		}
		return func(s *sheet.Sheet) error { return s.Write(cmd.OutOrStdout()) }, nil
	}
	target, err := os.Stat(o.out)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Dir(o.out)); err != nil {
			return nil, err
		}
		return func(s *sheet.Sheet) error { return createSheet(o.out, s) }, nil
	} else if err != nil {
		return nil, err
	}
	if !target.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a file; name a new file", o.out)
	}
	if list, err := os.Stat(o.csv); err != nil || !os.SameFile(list, target) {
		return nil, fmt.Errorf("%s exists; name a new file, or give it as --csv too to renew its licenses", o.out)
	}
	return func(s *sheet.Sheet) error { return replaceSheet(o.out, s) }, nil
}

func createSheet(path string, s *sheet.Sheet) error {
	return atomicfile.CreateFrom(path, 0o600, func(f *os.File) error { return s.Write(f) })
}

func replaceSheet(path string, s *sheet.Sheet) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	next := path + "." + rand.Text()
	if err := createSheet(next, s); err != nil {
		return err
	}
	if err := atomicfile.Replace(path, next); err != nil {
		return errors.Join(err, os.Remove(next))
	}
	return nil
}

// summarize says what was read and issued, so that a mistake in the list shows.
func (b *batch) summarize(cmd *cobra.Command) {
	read, carried := b.split()
	cmdline.Note(cmd, "Keys issued: %d. Columns read: %s. Carried through: %s.", len(b.lines), listOrNone(read), listOrNone(carried))
	if _, ok := b.position["product"]; ok {
		cmdline.Note(cmd, "Products: %s.", &b.products)
	}
	if b.filled["entitlements"] > 0 {
		cmdline.Note(cmd, "Entitlements: %s.", &b.granted)
	}
	if kept := b.filled[idColumn]; kept > 0 {
		cmdline.Note(cmd, "Ids kept: %d. Their terms come from the cells and flags, not from their old keys.", kept)
	}
	if b.replaced > 0 {
		cmdline.Note(cmd, "Keys replaced: %d. The old ones work until they expire or are revoked.", b.replaced)
	}
	for _, what := range slices.Sorted(maps.Keys(b.changed)) {
		cmdline.Note(cmd, "Warning: %d of the new keys have another %s.", b.changed[what], what)
	}
	b.warnOfOverriddenFlags(cmd, b.filled)
	for _, warning := range b.warnings() {
		cmdline.Note(cmd, "Warning: %s.", warning)
	}
	if b.expired > 0 {
		cmdline.Note(cmd, "Warning: %d of them had already expired.", b.expired)
	}
}
