package cli

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/htmlindex"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

const (
	maxSheetSize   = 64 << 20
	maxErrorsShown = 20
	progressRows   = 5000
)

// sheetOptions are the flags of a command that takes a list of customers.
type sheetOptions struct {
	csv, out, encoding string
	ignore             []string
}

func (o *sheetOptions) addTo(cmd *cobra.Command, csvHelp, outHelp string) {
	f := cmd.Flags()
	f.StringVar(&o.csv, "csv", "", csvHelp+"; - is standard input")
	f.StringVar(&o.out, "out", "", outHelp+"; default standard output")
	f.StringVar(&o.encoding, "encoding", "", "the list's `code page`, such as windows-1252, to convert it to UTF-8")
	f.StringArrayVar(&o.ignore, "ignore-column", nil, "carry the column with this `name` through unread, such as a shop's own Product ID; repeat for more")
}

func (o *sheetOptions) check() error {
	switch {
	case o.csv != "":
		return nil
	case o.out != "":
		return errors.New("--out needs --csv; a single key goes to standard output")
	case o.encoding != "":
		return errors.New("--encoding needs --csv")
	case o.ignore != nil:
		return errors.New("--ignore-column needs --csv")
	}
	return nil
}

// read returns the list, and where it has the columns of set.
func (o *sheetOptions) read(cmd *cobra.Command, set *columnSet) (*sheet.Sheet, *header, error) {
	s, err := o.parse(cmd, set)
	if err != nil {
		return nil, nil, fmt.Errorf("--csv: %w", err)
	}
	if len(s.Title) > 0 {
		cmdline.Note(cmd, "The header is line %d; the title above it is kept and gets no key.", s.HeaderLine)
	}
	h, err := set.readHeader(s, o.ignore)
	if err != nil {
		return nil, nil, fmt.Errorf("--csv: %w", err)
	}
	return s, h, nil
}

func (o *sheetOptions) parse(cmd *cobra.Command, set *columnSet) (*sheet.Sheet, error) {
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
			raw, err = page.NewDecoder().Bytes(raw)
			if err != nil || strings.ContainsRune(string(raw), utf8.RuneError) {
				return nil, fmt.Errorf("the file is not in the code page %s", o.encoding)
			}
			raw = append([]byte("\ufeff"), raw...)
		}
	}
	return sheet.Parse(raw, set.rankTitle)
}

// noValue matches what exports and failed formulas leave in place of a value.
var noValue = regexp.MustCompile(`(?i)^(-+|–|—|n/?a|nan|null|none|\\N|#N/A|#[A-Z/0]+[!?])$`)

var (
	errNotUTF8 = errors.New(`this is not UTF-8; save the file as "CSV UTF-8", or name its code page, as in --encoding windows-1252`)
	errNoValue = errors.New("this stands for no value; fill the cell in or leave it empty")
)

// checkCell reports what is wrong with a cell in whichever column.
func checkCell(text string) error {
	switch {
	case !utf8.ValidString(text):
		return errNotUTF8
	case noValue.MatchString(text):
		return errNoValue
	}
	return nil
}

// cellError names the column, and quotes the cell unless that may be a key.
func cellError(name, text string, err error) error {
	const maxQuoted = 40 // a UUID fits, and no signed key does
	if len(text) > maxQuoted || cmdline.LooksLikeKey(text) {
		return fmt.Errorf("%s: %w", name, err)
	}
	return fmt.Errorf("%s %q: %w", name, text, err)
}

func splitEntitlements(text string) (codes []string, err error) {
	for code := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(",;|\n", r) }) {
		code = textenc.Trim(code)
		if textenc.StripSpace(code) != code {
			return nil, errors.New("a space could be part of a code or stand between two; separate codes with commas or semicolons")
		}
		if code != "" {
			codes = append(codes, code)
		}
	}
	return codes, nil
}

// warnOfOverriddenFlags takes how many rows fill each column.
func (h *header) warnOfOverriddenFlags(cmd *cobra.Command, filled map[string]int) {
	read, _ := h.split()
	for _, name := range read {
		if flag := flagFor(name); cmd.Flags().Changed(flag) && filled[name] > 0 {
			cmdline.Note(cmd, "Warning: --%s does not apply to %d of the rows, which fill the %s column. To apply it to all, add %s.",
				flag, filled[name], name, h.ignoreFlag(h.position[name]))
		}
	}
}

var flagFor = strings.NewReplacer("entitlements", "entitlement", "_", "-").Replace

const maxNamesCounted = 1000

// nameCounts counts the rows that have each name. Any name makes a product or
// an entitlement, so this is where a misspelled one shows.
type nameCounts struct {
	rows   map[string]int
	others int
}

func (c *nameCounts) add(name string) {
	if c.rows == nil {
		c.rows = map[string]int{}
	}
	if c.rows[name] == 0 && len(c.rows) == maxNamesCounted {
		c.others++
		return
	}
	c.rows[name]++
}

func (c *nameCounts) String() string {
	var counts []string
	for _, name := range slices.Sorted(maps.Keys(c.rows)) {
		counts = append(counts, fmt.Sprintf("%s (%d)", name, c.rows[name]))
	}
	if c.others > 0 {
		counts = append(counts, fmt.Sprintf("and others (%d)", c.others))
	}
	return listOrNone(counts)
}
