package policy

import (
	"errors"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// A Markup is what a license is charged for each dollar that its LLM calls cost,
// in billionths of a dollar. The zero value is none, which charges the cost.
type Markup int64

const maxMarkup = 1000 * usd.Dollar

// ParseMarkup reads a factor, such as "1.25".
func ParseMarkup(text string) (Markup, error) {
	factor, err := usd.Parse(text)
	if err != nil || factor == 0 || factor > maxMarkup || strings.Contains(text, "$") {
		return 0, errors.New("want a factor above 0 and at most 1000, such as 1.25 to add 25%")
	}
	return Markup(factor), nil
}

// String returns the factor as [ParseMarkup] reads it.
func (m Markup) String() string {
	if m == 0 {
		return "1"
	}
	return strings.TrimSuffix(strings.TrimRight(usd.Amount(m).String(), "0"), ".")
}
