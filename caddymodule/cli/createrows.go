package cli

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

const (
	plainKeyColumn = "key"
	keyHashColumn  = "key_sha256"
	keyNameColumn  = "key_name"
	keyIDColumn    = "key_id"
)

// createColumns are those that `create --csv` reads, besides one for each label.
var createColumns = &columnSet{
	columns: []column{
		productColumn, entitlementsColumn, expiresColumn,
		{"quota", []string{"quota"}},
		{"rate", []string{"rate", "ratelimit"}},
		{"concurrency", []string{"concurrency"}},
		{"budget", []string{"budget"}},
		seatsColumn,
		{"cycle_day", []string{"cycleday"}},
		{"email", []string{"email", "emailaddress", "customeremail"}},
		{"name", []string{"name", "fullname", "customername"}},
		{"labels", []string{"labels"}},
		licenseIDColumn,
		{plainKeyColumn, []string{"key", "apikey", "licensekey", "licencekey"}},
		{keyHashColumn, []string{"keysha256", "sha256", "keyhash", "hash"}},
		{keyNameColumn, []string{"keyname"}},
	},
	lookalikes: []lookalike{
		likeExpires, likeEntitlements, likeLicenseID, likeSeats,
		{"entitlements", regexp.MustCompile(`^(plan|tier)( name)?$`)},
		{"quota", regexp.MustCompile(`quota`)},
		{"email", regexp.MustCompile(`\b(e ?)?mail( address)?$`)},
		{keyHashColumn, regexp.MustCompile(`\b(sha ?256|hash(ed)?)\b`)},
		{plainKeyColumn, regexp.MustCompile(`\b(keys?|tokens?|secret|credentials?|plain ?text)( value)?$`)},
	},
	likely: []string{"quota", "rate", "concurrency", "budget", "labels", "key", "hash"},
}

// A rowReader turns the rows of one list into licenses.
type rowReader struct {
	*header
	defaults customers.NewLicense
	// names has the columns that the list has.
	names []string
}

func newRowReader(h *header, defaults customers.NewLicense) (*rowReader, error) {
	for i, title := range h.titles {
		label, ok := cutLabel(title)
		if !ok || h.ignored[i] {
			continue
		}
		if first, twice := h.position["label."+label]; twice {
			return nil, fmt.Errorf("columns %d and %d give the same label; leave one out", first+1, i+1)
		}
		h.position["label."+label] = i
	}
	names, _ := h.split()
	if names == nil { // it may be a bare list of keys, which must not get new ones
		return nil, errors.New("the first row names no column that create reads; name at least one, such as email, name, key or key_sha256")
	}
	return &rowReader{h, defaults, names}, nil
}

// read returns a row's license. Of a key that it imports, that has only the hash.
func (r *rowReader) read(row sheet.Row) (customers.NewLicense, error) {
	l := r.defaults
	for _, name := range r.names {
		if text := r.cell(row, name); text != "" {
			if err := readCell(&l, name, text); err != nil {
				return l, &columnError{name, err}
			}
		}
	}
	if l.Key != "" || l.KeySHA256 != "" {
		hash, err := l.ImportedHash()
		if err != nil {
			return l, err
		}
		l.Key, l.KeySHA256 = "", hex.EncodeToString(hash[:])
	}
	return l, cmp.Or(l.Check(time.Now()), r.checkNotBarred(row))
}

// A columnError is a fault of one cell, which may show that its column means something else.
type columnError struct {
	column string
	error
}

// cellBreaks matches what a spreadsheet allows in a cell, and a record does not.
var cellBreaks = regexp.MustCompile(` *[\t\n][\t\n ]*`)

func readCell(l *customers.NewLicense, name, text string) error {
	_, isLabel := cutLabel(name)
	freeText := isLabel || name == "name" || name == keyNameColumn
	err := checkCell(text)
	if freeText {
		text = cellBreaks.ReplaceAllString(text, " ")
	}
	if err == nil || freeText && errors.Is(err, errNoValue) { // Nan is a name
		err = setCell(l, name, text)
	}
	switch {
	case err == nil:
		return nil
	case freeText || slices.Contains([]string{"email", "labels", plainKeyColumn, keyHashColumn}, name):
		return fmt.Errorf("%s: %w", table.Printable(name), err)
	}
	return cellError(name, text, err)
}

// mangledKey matches what a spreadsheet makes of a long number, and a key that a dashboard shows in part.
var mangledKey = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d+$|\*\*\*|\.\.\.|…|•`)

func setCell(l *customers.NewLicense, name, text string) (err error) {
	switch name {
	case "product":
		l.Product = text
	case "entitlements":
		var codes []string
		codes, err = splitEntitlements(text)
		l.Entitlements = customers.To(append([]string{}, codes...))
	case "labels":
		err = setLabels(&l.Terms, text)
	case idColumn:
		l.LicenseID, err = parseLicenseID(text)
	case plainKeyColumn:
		l.Key = text
		if mangledKey.MatchString(text) {
			err = errors.New("this is only part of a key, as a spreadsheet or a dashboard shortens one; export the whole keys as text, or give key_sha256")
		}
	case keyHashColumn:
		l.KeySHA256 = text
	case keyNameColumn:
		l.KeyName = text
	default:
		if label, ok := cutLabel(name); ok {
			setLabel(&l.Terms, label, &text)
			return nil
		}
		at := slices.IndexFunc(termFields, func(f termField) bool { return f.flag == flagFor(name) })
		err = termFields[at].read(&l.Terms, text)
	}
	return err
}

// setLabels reads a cell as `list --format csv` writes it.
func setLabels(t *customers.Terms, text string) error {
	for label := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ';' || r == '\n' }) {
		name, value, found := strings.Cut(label, "=")
		if found {
			setLabel(t, textenc.Trim(name), new(textenc.Trim(value)))
		} else if textenc.Trim(label) != "" {
			return errors.New("write name=value, with a semicolon between two; or give each label a column, titled label.<name>")
		}
	}
	return nil
}

// barredMarks are how other gateways' lists say that a key must not work: the
// [normalizeTitle] of a column, and a cell in it.
var barredMarks = []struct{ title, cell *regexp.Regexp }{
	{regexp.MustCompile(`(state|status)$`), regexp.MustCompile(`(?i)^(revoked|disabled|suspended|inactive|expired|deleted|blocked|cancell?ed)$`)},
	{regexp.MustCompile(`^(is)?(enabled|active)$`), regexp.MustCompile(`(?i)^(false|f|no|n|0)$`)},
	{regexp.MustCompile(`^(is)?((revoked|disabled|suspended|deleted|blocked)(at|on)?|expired)$`), regexp.MustCompile(`(?i)^(true|t|yes|y)$|[1-9]`)},
}

func (r *rowReader) checkNotBarred(row sheet.Row) error {
	for i, title := range r.titles {
		for _, mark := range barredMarks {
			if !r.ignored[i] && mark.cell.MatchString(sheet.Value(row.Cells[i])) && mark.title.MatchString(normalizeTitle(title)) {
				return fmt.Errorf("the column %q says that this one is not in use, and its key would work; remove the row, or add %s", title, r.ignoreFlag(i))
			}
		}
	}
	return nil
}

// A listCheck finds the faults of a list that need no gateway, and counts what it has.
type listCheck struct {
	*rowReader
	keyLines          map[cache.Digest]int
	licenses          map[string]*listedLicense
	filled, invalid   map[string]int // by column
	products, granted nameCounts
	imports, expired  int
}

// A listedLicense is one whose id the list gives.
type listedLicense struct {
	first sheet.Row
	keys  int
}

func checkList(r *rowReader, rows []sheet.Row) (*listCheck, error) {
	c := &listCheck{
		rowReader: r, keyLines: map[cache.Digest]int{}, licenses: map[string]*listedLicense{},
		filled: map[string]int{}, invalid: map[string]int{},
	}
	var faults []error
	wrong := 0
	for _, row := range rows {
		err := c.add(row)
		if err == nil {
			continue
		}
		if cell, ok := errors.AsType[*columnError](err); ok {
			c.invalid[cell.column]++
		}
		wrong++
		if wrong <= maxErrorsShown {
			faults = append(faults, fmt.Errorf("line %d: %w", row.Line, err))
		}
	}
	if wrong == 0 {
		return c, nil
	}
	for _, name := range slices.Sorted(maps.Keys(c.invalid)) {
		faults = append(faults, fmt.Errorf("if the %s column is not meant for these licenses, add %s", table.Printable(name), c.ignoreFlag(c.position[name])))
	}
	return nil, fmt.Errorf("fix %d of %d rows:\n%w", wrong, len(rows), errors.Join(faults...))
}

func (c *listCheck) add(row sheet.Row) error {
	l, err := c.read(row)
	if err != nil {
		return err
	}
	if l.KeySHA256 != "" {
		hash, _ := l.ImportedHash() // read has checked it
		if line, taken := c.keyLines[hash]; taken {
			return fmt.Errorf("line %d has the same key; a key belongs to one license", line)
		}
		c.keyLines[hash] = row.Line
		c.imports++
	}
	if earlier := c.licenses[l.LicenseID]; earlier != nil {
		return c.addKey(earlier, row, l)
	} else if l.LicenseID != "" {
		c.licenses[l.LicenseID] = &listedLicense{row, 1}
	}
	c.count(row, l)
	return nil
}

// addKey checks a later row of a license, whose terms would have no effect.
func (c *listCheck) addKey(earlier *listedLicense, row sheet.Row, l customers.NewLicense) error {
	if l.KeySHA256 == "" {
		return fmt.Errorf("line %d has the same %s; empty the cell to get a new one", earlier.first.Line, idColumn)
	}
	earlier.keys++
	if earlier.keys > record.MaxKeys {
		return fmt.Errorf("a license has at most %d keys", record.MaxKeys)
	}
	for _, name := range c.names {
		ofKey := slices.Contains([]string{idColumn, plainKeyColumn, keyHashColumn, keyNameColumn}, name)
		if text := c.cell(row, name); !ofKey && text != "" && text != c.cell(earlier.first, name) {
			return fmt.Errorf("line %d has the same %s and another %s; a license's keys share its terms, so repeat that cell or leave this one empty",
				earlier.first.Line, idColumn, table.Printable(name))
		}
	}
	return nil
}

func (c *listCheck) count(row sheet.Row, l customers.NewLicense) {
	for _, name := range c.names {
		if c.cell(row, name) != "" {
			c.filled[name]++
		}
	}
	c.products.add(cmp.Or(strings.ToLower(l.Product), "the registry's"))
	for _, code := range *cmp.Or(l.Entitlements.Value, new([]string)) {
		c.granted.add(code)
	}
	if l.ExpiresAt.Value != nil {
		now := time.Now()
		if at, _ := when.Expiry(*l.ExpiresAt.Value, now); !at.IsZero() && !at.After(now) { // read has checked it
			c.expired++
		}
	}
}
