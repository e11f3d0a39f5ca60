package cli

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

// A column is one that `issue --csv` reads or fills. A bare "id" or "key" is
// not among them: in a customer list those belong to something else.
type column struct {
	name      string
	spellings []string // as [normalizeTitle] leaves them
	set       setter
}

var columns = []column{
	{"product", []string{"product", "productid"}, setProduct},
	{"entitlements", []string{"entitlements", "entitlement"}, setEntitlements},
	{"expires", []string{"expires", "expiresat", "expireson", "expiry", "expirydate", "expiration", "expirationdate"}, setExpiry},
	{"trial", []string{"trial", "istrial"}, setTrial},
	{"fingerprint", []string{"fingerprint"}, setFingerprint},
	{idColumn, []string{"licenseid", "licenceid"}, setID},
	{keyColumn, []string{"licensekey", "licencekey"}, nil},
}

// noValue matches what exports and failed formulas leave in place of a value.
var noValue = regexp.MustCompile(`(?i)^(-+|–|—|n/?a|nan|null|none|\\N|#N/A|#[A-Z/0]+[!?])$`)

func (c column) apply(t *keysat.Terms, text string) error {
	var err error
	switch {
	case text == "":
		return nil
	case !utf8.ValidString(text):
		err = errors.New(`this is not UTF-8; save the file as "CSV UTF-8", or name its code page, as in --encoding windows-1252`)
	case noValue.MatchString(text):
		err = errors.New("this stands for no value; fill the cell in or leave it empty")
	default:
		err = c.set(t, text)
	}
	const maxQuoted = 40 // a UUID fits, and no signed key does
	switch {
	case err == nil:
		return nil
	case len(text) > maxQuoted || cmdline.LooksLikeKey(text):
		return fmt.Errorf("%s: %w", c.name, err)
	}
	return fmt.Errorf("%s %q: %w", c.name, text, err)
}

func setEntitlements(t *keysat.Terms, text string) error {
	t.Entitlements = nil
	for code := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(",;|\n", r) }) {
		code = textenc.Trim(code)
		if textenc.StripSpace(code) != code {
			return errors.New("a space could be part of a code or stand between two; separate codes with commas or semicolons")
		}
		if code != "" {
			t.Entitlements = append(t.Entitlements, code)
		}
	}
	return nil
}

func setTrial(t *keysat.Terms, text string) error {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "1":
		t.Trial = true
	case "false", "f", "no", "n", "0":
		t.Trial = false
	default:
		return errors.New("write true or false")
	}
	return nil
}

// A header says what `issue --csv` does with each column of a list.
type header struct {
	titles   []string
	position map[string]int // of each known column, by name
	ignored  map[int]bool
}

var emailAddress = regexp.MustCompile(`\S@\S+\.\S`)

// readHeader finds the known columns, other than those that ignore names.
func readHeader(s *sheet.Sheet, ignore []string) (*header, error) {
	h := &header{position: map[string]int{}, ignored: map[int]bool{}}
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
	if err := h.assignColumns(plainColumn); err != nil {
		return nil, err
	}
	return h, h.assignColumns(columnTitled)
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
func (h *header) assignColumns(find func(title string) int) error {
	found := map[string]int{}
	for i, title := range h.titles {
		at := find(title)
		if at < 0 || h.ignored[i] {
			continue
		}
		name := columns[at].name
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
		case keyColumn:
		default:
			read = append(read, name)
		}
	}
	return read, carried
}

// lookalikes match the [words] of titles that may mean a term. The product is
// not among them, since a list that gives none is refused.
var lookalikes = []struct {
	column string
	title  *regexp.Regexp
}{
	{"expires", regexp.MustCompile(`expir|\b(exp|ends?|enddate|until|till|thru|validity|duration|term|renews?|renewal|days valid|valid (for|days))\b|\b(valid|paid|good) ?(to|until|through)\b|ablauf|ltig bis|vencimiento|caducidad|scadenza`)},
	{"entitlements", regexp.MustCompile(`entitle|\b(features?|add ?ons?|modules)\b`)},
	{"trial", regexp.MustCompile(`\b(trial|trialing|evaluation)\b`)},
	{"fingerprint", regexp.MustCompile(`finger ?print|\b(hwid|machine|(machine|hardware|device|host) ?id)\b`)},
	{idColumn, regexp.MustCompile(`^licen[cs]e ?(uuid|guid|ids)\b`)},
}

// warnings names the columns that look like a term and are not read.
func (h *header) warnings() (warnings []string) {
	for i, title := range h.titles {
		if h.ignored[i] || h.nameAt(i) != "" {
			continue
		}
		for _, like := range lookalikes {
			if like.title.MatchString(words(title)) {
				warnings = append(warnings, fmt.Sprintf("the column %q is not read, though it looks like %s. Rename it %s to use it, or add %s",
					title, like.column, like.column, h.ignoreFlag(i)))
				break
			}
		}
	}
	return warnings
}

// plainColumn returns the index in [columns] that title spells, or -1.
func plainColumn(title string) int {
	title = normalizeTitle(title)
	return slices.IndexFunc(columns, func(c column) bool { return slices.Contains(c.spellings, title) })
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

func trimTitleSuffix(title string) string {
	title = words(optionalSuffix.ReplaceAllString(title, " "))
	for name, suffix := range titleSuffixes {
		bare := suffix.ReplaceAllString(title, "")
		if at := licenseColumn(bare); at >= 0 && columns[at].name == name {
			return bare
		}
	}
	return title
}

// licenseColumn is [plainColumn] for [words] that may begin with "license".
func licenseColumn(title string) int {
	if at := plainColumn(title); at >= 0 {
		return at
	}
	if first, rest, _ := strings.Cut(title, " "); first == "license" || first == "licence" {
		return plainColumn(rest)
	}
	return -1
}

// columnTitled is [licenseColumn] for a title that may have a suffix. The column
// of keys takes none, since it is overwritten and scripts look for its name.
func columnTitled(title string) int {
	at := licenseColumn(trimTitleSuffix(title))
	if at >= 0 && columns[at].name == keyColumn {
		return plainColumn(title)
	}
	return at
}

// rankTitle is unsure of "product" and "trial", which could as well be a
// customer's department or plan.
func rankTitle(cell string) sheet.Rank {
	cell = trimTitleSuffix(cell)
	switch normalizeTitle(cell) {
	case "product", "trial", "name", "email", "emailaddress", "customer", "company":
		return sheet.Likely
	}
	if plainColumn(cell) >= 0 {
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
