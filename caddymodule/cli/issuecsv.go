package cli

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"
	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/htmlindex"

	"github.com/tollgate-gateway/tollgate/internal/keysat"
	"github.com/tollgate-gateway/tollgate/internal/sheet"
	"github.com/tollgate-gateway/tollgate/internal/textenc"
	"github.com/tollgate-gateway/tollgate/internal/when"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	maxSheetSize   = 64 << 20
	maxFaultsShown = 20
	progressRows   = 5000

	idColumn  = "license_id"
	keyColumn = "license_key"
)

// A batch issues the keys of one sheet.
type batch struct {
	issuer            ed25519.PrivateKey
	defaults          keysat.Terms
	position          map[string]int    // of each known column, by name
	lines             map[uuid.UUID]int // on which each license was issued
	filled            map[string]int    // how many rows fill each known column
	granted           map[string]int    // how many rows have each entitlement
	changed           map[string]int    // how many new keys differ from the old in each way
	given             func(flag string) bool
	expired, replaced int
}

func (o *issueOptions) readSheet(cmd *cobra.Command) (*sheet.Sheet, error) {
	raw, err := readInput(cmd, o.csv, maxSheetSize)
	if err != nil {
		return nil, err
	}
	if o.encoding != "" {
		page, err := htmlindex.Get(o.encoding)
		if err != nil {
			return nil, errors.New("--encoding names no known code page; give one such as windows-1252, windows-1251 or shift_jis")
		}
		// A file that is Unicode stays so: the same command then works on its own output.
		if !utf8.ValidString(textenc.Decode(raw)) {
			if raw, err = page.NewDecoder().Bytes(raw); err != nil || strings.ContainsRune(string(raw), utf8.RuneError) {
				return nil, fmt.Errorf("the file is not in the code page %s", o.encoding)
			}
			raw = append([]byte("\ufeff"), raw...)
		}
	}
	return sheet.Parse(raw, rankTitle)
}

func (o *issueOptions) issueSheet(cmd *cobra.Command, issuer ed25519.PrivateKey, defaults keysat.Terms) error {
	write, err := o.sheetWriter(cmd)
	if err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	s, err := o.readSheet(cmd)
	if err != nil {
		return fmt.Errorf("--csv: %w", err)
	}
	if len(s.Title) > 0 {
		note(cmd, "The header is line %d; the title above it is kept and gets no key.", s.HeaderLine)
	}
	b := &batch{
		issuer: issuer, defaults: defaults, given: cmd.Flags().Changed, position: map[string]int{},
		lines: map[uuid.UUID]int{}, filled: map[string]int{}, granted: map[string]int{}, changed: map[string]int{},
	}
	read, carried, err := b.findColumns(s)
	if err != nil {
		return fmt.Errorf("--csv: %w", err)
	}
	if err := b.fill(cmd, s); err != nil {
		return err
	}
	if err := write(s); err != nil {
		return fmt.Errorf("writing the list: %w", err)
	}
	note(cmd, "Keys issued: %d. Columns read: %s. Carried through: %s.", len(s.Rows), listOrNone(read), listOrNone(carried))
	if at, ok := b.position["product"]; ok {
		note(cmd, "Products: %s.", productCounts(s, at))
	}
	if b.filled["entitlements"] > 0 {
		note(cmd, "Entitlements: %s.", listCounts(b.granted))
	}
	if kept := b.filled[idColumn]; kept > 0 {
		note(cmd, "Ids kept: %d. Their terms come from the cells and flags, not from their old keys.", kept)
	}
	if b.replaced > 0 {
		note(cmd, "Keys replaced: %d. The old ones work until they expire or are revoked.", b.replaced)
	}
	for _, what := range slices.Sorted(maps.Keys(b.changed)) {
		note(cmd, "Warning: %d of the new keys have another %s.", b.changed[what], what)
	}
	for _, name := range read {
		if flag := strings.Replace(name, "entitlements", "entitlement", 1); cmd.Flags().Changed(flag) && b.filled[name] > 0 {
			note(cmd, "Warning: --%s does not apply to %d of the rows, which fill the %s column.", flag, b.filled[name], name)
		}
	}
	if b.expired > 0 {
		note(cmd, "Warning: %d of them had already expired.", b.expired)
	}
	return nil
}

// productCounts lists the names in a column with the rows that each has. Any
// name makes a product, so this is where a misspelt one shows.
func productCounts(s *sheet.Sheet, at int) string {
	rows := map[string]int{}
	for _, row := range s.Rows {
		rows[cmp.Or(strings.ToLower(sheet.Value(row.Cells[at])), "--product")]++
	}
	return listCounts(rows)
}

func listCounts(rows map[string]int) string {
	var counts []string
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		counts = append(counts, fmt.Sprintf("%s (%d)", name, rows[name]))
	}
	return listOrNone(counts)
}

func (b *batch) findColumns(s *sheet.Sheet) (read, carried []string, err error) {
	for i, title := range s.Header {
		if _, err := when.Expiry(title, time.Time{}); err == nil || emailAddress.MatchString(title) {
			return nil, nil, fmt.Errorf("line %d: the first row holds data; add a line above it that names the columns", s.HeaderLine)
		}
		at := columnTitled(title)
		if at < 0 {
			carried = append(carried, textenc.Trim(title))
			continue
		}
		name := columns[at].name
		if first, twice := b.position[name]; twice {
			return nil, nil, fmt.Errorf("columns %d and %d both give %s; remove or rename one", first+1, i+1, name)
		}
		b.position[name] = i
		if name != keyColumn {
			read = append(read, name)
		}
	}
	if _, ok := b.position["product"]; !ok && b.defaults.Product == uuid.Nil {
		return nil, nil, errors.New("the header names no product column; add one, or give --product")
	}
	return read, carried, nil
}

// fill writes each row's license id and key into s, in columns added if need be.
func (b *batch) fill(cmd *cobra.Command, s *sheet.Sheet) error {
	for _, name := range []string{idColumn, keyColumn} {
		if _, ok := b.position[name]; !ok {
			b.position[name] = len(s.Header)
			s.Header = append(s.Header, name)
		}
	}
	var faults []error
	for i, row := range s.Rows {
		row.Cells = append(row.Cells, make([]string, len(s.Header)-len(row.Cells))...)
		if err := b.issue(row); err != nil {
			faults = append(faults, fmt.Errorf("line %d: %w", row.Line, err))
		}
		s.Rows[i] = row
		if done := i + 1; done%progressRows == 0 {
			note(cmd, "Row %d of %d", done, len(s.Rows))
		}
	}
	if len(faults) > 0 {
		return fmt.Errorf("--csv: no keys issued; fix %d of %d rows:\n%w",
			len(faults), len(s.Rows), errors.Join(faults[:min(len(faults), maxFaultsShown)]...))
	}
	return nil
}

func (b *batch) issue(row sheet.Row) error {
	t := b.defaults
	t.ID = uuid.New()
	for _, c := range columns {
		if at, ok := b.position[c.name]; ok && c.set != nil {
			text := sheet.Value(row.Cells[at])
			if text != "" {
				b.filled[c.name]++
			}
			if err := c.apply(&t, text); err != nil {
				return err
			}
		}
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
	if bornExpired(t) {
		b.expired++
	}
	for _, code := range t.Entitlements {
		b.granted[code]++
	}
	b.lines[t.ID] = row.Line
	row.Cells[b.position[idColumn]], row.Cells[b.position[keyColumn]] = t.ID.String(), key
	return nil
}

// checkOldKey refuses to write over anything but a LIC1 key, or to drop one of
// that key's terms only because no cell or flag repeats it.
func (b *batch) checkOldKey(row sheet.Row, t keysat.Terms) error {
	cell := func(name string) string {
		if at, ok := b.position[name]; ok {
			return sheet.Value(row.Cells[at])
		}
		return ""
	}
	text := cell(keyColumn)
	if text == "" || noValue.MatchString(text) {
		return nil
	}
	old, err := verify.ParseLIC1(textenc.Squeeze(text))
	if err != nil {
		return fmt.Errorf("%s holds no LIC1 key, and would be overwritten; rename the column to keep it", keyColumn)
	}
	var dropped []string
	for _, term := range []struct {
		column, flag string
		lost         bool
	}{
		{"expires", "expires", !old.ExpiresAt.IsZero() && t.ExpiresAt.IsZero()},
		{"trial", "trial", old.Flags&verify.LIC1Trial != 0 && !t.Trial},
		{"fingerprint", "fingerprint", old.Flags&verify.LIC1Bound != 0 && t.Fingerprint == ""},
		{"entitlements", "entitlement", len(old.Entitlements) > 0 && len(t.Entitlements) == 0},
	} {
		if term.lost && cell(term.column) == "" && !b.given(term.flag) {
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
	if slices.ContainsFunc(old.Entitlements, func(code string) bool { return !slices.Contains(t.Entitlements, code) }) {
		b.changed["set of entitlements, which lacks an old one"]++
	}
	return nil
}
