package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// summarize says what was read and issued, so that a slip in the list shows.
func (b *batch) summarize(cmd *cobra.Command) {
	read, carried := b.split()
	note(cmd, "Keys issued: %d. Columns read: %s. Carried through: %s.", len(b.lines), listOrNone(read), listOrNone(carried))
	if _, ok := b.position["product"]; ok {
		note(cmd, "Products: %s.", &b.products)
	}
	if b.filled["entitlements"] > 0 {
		note(cmd, "Entitlements: %s.", &b.granted)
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
		if flag := strings.Replace(name, "entitlements", "entitlement", 1); b.given(flag) && b.filled[name] > 0 {
			note(cmd, "Warning: --%s does not apply to %d of the rows, which fill the %s column. To apply it to all, add %s.",
				flag, b.filled[name], name, b.ignoreFlag(b.position[name]))
		}
	}
	for _, warning := range b.warnings() {
		note(cmd, "Warning: %s.", warning)
	}
	if b.expired > 0 {
		note(cmd, "Warning: %d of them had already expired.", b.expired)
	}
}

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
