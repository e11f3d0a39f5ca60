package cli

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

// A columnSet is what one command reads of a list of customers.
type columnSet struct {
	columns    []column
	lookalikes []lookalike
	// overwritten names the column, if any, that is only filled.
	overwritten string
	// likely has the spellings that could as well be a value, besides [likelyTitles].
	likely []string
}

type column struct {
	name      string
	spellings []string // as [normalizeTitle] leaves them
}

const idColumn = "license_id"

var (
	productColumn      = column{"product", []string{"product", "productid"}}
	entitlementsColumn = column{"entitlements", []string{"entitlements", "entitlement"}}
	expiresColumn      = column{"expires", []string{"expires", "expiresat", "expireson", "expiry", "expirydate", "expiration", "expirationdate"}}
	seatsColumn        = column{"seats", []string{"seats"}}
	licenseIDColumn    = column{idColumn, []string{"licenseid", "licenceid"}}
)

// A lookalike matches the [words] of titles that may mean a column.
type lookalike struct {
	column string
	title  *regexp.Regexp
}

var (
	likeExpires      = lookalike{"expires", regexp.MustCompile(`expir|\b(exp|ends?|enddate|until|till|thru|validity|duration|term|renews?|renewal|days valid|valid (for|days))\b|\b(valid|paid|good) ?(to|until|through)\b|ablauf|ltig bis|vencimiento|caducidad|scadenza`)}
	likeEntitlements = lookalike{"entitlements", regexp.MustCompile(`entitle|\b(features?|add ?ons?|modules)\b`)}
	likeSeats        = lookalike{"seats", regexp.MustCompile(`\bseats?\b|\b(max(imum)?|licen[cs]ed|named|concurrent|of) users\b`)}
	likeLicenseID    = lookalike{idColumn, regexp.MustCompile(`^licen[cs]e ?(uuid|guid|ids)\b`)}
)

// A header says what a command does with each column of a list.
type header struct {
	*columnSet
	titles   []string
	position map[string]int // of each known column, by name
	ignored  map[int]bool
}

var emailAddress = regexp.MustCompile(`\S@\S+\.\S`)

// readHeader finds the known columns, other than those that ignore names.
func (c *columnSet) readHeader(s *sheet.Sheet, ignore []string) (*header, error) {
	h := &header{columnSet: c, position: map[string]int{}, ignored: map[int]bool{}}
	for _, title := range s.Header {
		title = sheet.Value(title)
		if _, err := when.Expiry(title, time.Time{}); err == nil || emailAddress.MatchString(title) || isKey(title) {
			return nil, fmt.Errorf("line %d: the first row holds data; add a line above it that names the columns", s.HeaderLine)
		}
		h.titles = append(h.titles, title)
	}
	for _, name := range ignore {
		if err := h.ignore(name); err != nil {
			return nil, err
		}
	}
	// A plain title goes before one with a suffix, as "expires" does before "Expiry (UTC)".
	if err := h.assignColumns(c.plainColumn); err != nil {
		return nil, err
	}
	return h, h.assignColumns(c.columnTitled)
}

// isKey leaves out titles such as Customer_Address_Line_1, which only look random.
func isKey(title string) bool {
	const maxTitleLength = 100
	return len(title) > maxTitleLength && cmdline.LooksLikeKey(title)
}

// ignore marks one more column with that name. It prefers the exact spelling, since
// the output may have both a shop's "License Key" and license_key.
func (h *header) ignore(name string) error {
	for _, form := range []func(string) string{sheet.Value, normalizeTitle} {
		found := false
		for i, title := range h.titles {
			if form(title) == "" || form(title) != form(name) {
				continue
			}
			found = true
			if !h.ignored[i] {
				h.ignored[i] = true
				break
			}
		}
		if found {
			return nil
		}
	}
	return errors.New("an --ignore-column names no column; the list has: " + listOrNone(h.titles))
}

// assignColumns records the position of each column that find knows and that has none yet.
func (h *header) assignColumns(find func(title string) string) error {
	found := map[string]int{}
	for i, title := range h.titles {
		name := find(title)
		if name == "" || h.ignored[i] {
			continue
		}
		if first, twice := found[name]; twice {
			return fmt.Errorf("columns %d and %d both give %s; leave one out, as with %s", first+1, i+1, name, h.ignoreFlag(first))
		}
		if _, placed := h.position[name]; !placed {
			found[name] = i
			h.position[name] = i
		}
	}
	return nil
}

func (h *header) ignoreFlag(at int) string { return fmt.Sprintf("--ignore-column %q", h.titles[at]) }

// cell returns what a row says in a known column, or "" if the list lacks that.
func (h *header) cell(row sheet.Row, name string) string {
	if at, ok := h.position[name]; ok {
		return sheet.Value(row.Cells[at])
	}
	return ""
}

// addColumn gives the list a column of that name, unless it has one.
func (h *header) addColumn(s *sheet.Sheet, name string) {
	if _, ok := h.position[name]; !ok {
		h.position[name] = len(s.Header)
		s.Header = append(s.Header, name)
	}
}

// nameAt returns the name of the known column at a position, or "".
func (h *header) nameAt(at int) string {
	for name, i := range h.position {
		if i == at {
			return name
		}
	}
	return ""
}

// split returns the names of the columns that are read, and the titles of those
// that are carried through.
func (h *header) split() (read, carried []string) {
	for i, title := range h.titles {
		switch name := h.nameAt(i); name {
		case "":
			carried = append(carried, title)
		case h.overwritten:
		default:
			read = append(read, name)
		}
	}
	return read, carried
}

// warnings names the columns that look like a term and are not read.
func (h *header) warnings() (warnings []string) {
	for i, title := range h.titles {
		if h.ignored[i] || h.nameAt(i) != "" {
			continue
		}
		for _, like := range h.lookalikes {
			if like.title.MatchString(words(title)) {
				warnings = append(warnings, fmt.Sprintf("the column %q is not read, though it looks like %s. Rename it %s to use it, or add %s",
					title, like.column, like.column, h.ignoreFlag(i)))
				break
			}
		}
	}
	return warnings
}

// plainColumn returns the name of the column that title spells, or "".
func (c *columnSet) plainColumn(title string) string {
	title = normalizeTitle(title)
	for _, known := range c.columns {
		if slices.Contains(known.spellings, title) {
			return known.name
		}
	}
	return ""
}

// titleSuffixes match, by column, the last [words] of a title that do not change how its
// cells are read. Any zone but UTC would. Each is a whole phrase and suits one
// column, since "Expiry MM" is not a date and "Fingerprint (Y/N)" names no machine.
var titleSuffixes = map[string]*regexp.Regexp{
	"expires":      regexp.MustCompile(`( ((in )?(utc|gmt)|iso( ?8601)?|yyyy mm dd( hh mm( ss)?)?))+$`),
	"trial":        regexp.MustCompile(` (yes no|y n|true false)$`),
	"entitlements": regexp.MustCompile(` comma separated$`),
}

// optionalSuffix needs its bracket, since "Fingerprint Required" is a question.
var optionalSuffix = regexp.MustCompile(`(?i)[(\[,;]\s*(optional|required)\s*[)\]]`)

func (c *columnSet) trimTitleSuffix(title string) string {
	title = words(optionalSuffix.ReplaceAllString(title, " "))
	for name, suffix := range titleSuffixes {
		bare := suffix.ReplaceAllString(title, "")
		if c.licenseColumn(bare) == name {
			return bare
		}
	}
	return title
}

// licenseColumn is [columnSet.plainColumn] for [words] that may begin with "license".
func (c *columnSet) licenseColumn(title string) string {
	if name := c.plainColumn(title); name != "" {
		return name
	}
	if first, rest, _ := strings.Cut(title, " "); first == "license" || first == "licence" {
		return c.plainColumn(rest)
	}
	return ""
}

// columnTitled is [columnSet.licenseColumn] for a title that may have a suffix. A
// column that is overwritten takes none, since scripts look for its name.
func (c *columnSet) columnTitled(title string) string {
	name := c.licenseColumn(c.trimTitleSuffix(title))
	if name != "" && name == c.overwritten {
		return c.plainColumn(title)
	}
	return name
}

// likelyTitles could as well be a customer's department or plan.
var likelyTitles = []string{"product", "trial", "name", "email", "emailaddress", "customer", "company"}

func (c *columnSet) rankTitle(cell string) sheet.Rank {
	cell = c.trimTitleSuffix(cell)
	switch title := normalizeTitle(cell); {
	case slices.Contains(likelyTitles, title) || slices.Contains(c.likely, title):
		return sheet.Likely
	case c.plainColumn(cell) != "":
		return sheet.Certain
	}
	return sheet.Unknown
}

var camelHump = regexp.MustCompile(`(\p{Ll})(\p{Lu})`)

// words returns a title's words in lower case, with one space between them.
func words(title string) string {
	title = strings.ToLower(camelHump.ReplaceAllString(title, "$1 $2"))
	return strings.Join(strings.FieldsFunc(title, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }), " ")
}

// normalizeTitle reduces a column's title to its letters and digits, in lower case.
func normalizeTitle(title string) string { return strings.ReplaceAll(words(title), " ", "") }
