// Package usd is money as whole numbers.
package usd

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strings"
)

// An Amount counts billionths of a dollar.
type Amount int64

// Dollar is one dollar, and Max is the most that is read.
const (
	Dollar Amount = 1e9
	Max           = 1e9 * Dollar
)

var shape = regexp.MustCompile(`^\$?((?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(?:[eE][-+]?\d{1,2})?)$`)

// Parse reads dollars, such as "12.50", exactly.
func Parse(text string) (Amount, error) {
	m := shape.FindStringSubmatch(strings.TrimSpace(text))
	if m == nil {
		return 0, errors.New("want dollars with no sign or separators, such as 20 or 0.50")
	}
	value, _ := new(big.Rat).SetString(m[1])
	value.Mul(value, big.NewRat(int64(Dollar), 1))
	switch {
	case !value.IsInt():
		return 0, errors.New("an amount has at most nine decimal places")
	case value.Num().Cmp(big.NewInt(int64(Max))) > 0:
		return 0, errors.New("an amount is at most a billion dollars")
	}
	return Amount(value.Num().Int64()), nil
}

// String returns dollars with as few decimal places as are exact, and at least two.
func (a Amount) String() string {
	if a < 0 {
		return "-" + (-a).String()
	}
	fraction := fmt.Sprintf("%09d", int64(a%Dollar))
	return fmt.Sprintf("%d.%s%s", int64(a/Dollar), fraction[:2], strings.TrimRight(fraction[2:], "0"))
}

// MarshalJSON writes dollars as a number.
func (a Amount) MarshalJSON() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalJSON reads dollars as a number or a string.
func (a *Amount) UnmarshalJSON(data []byte) (err error) {
	if string(data) != "null" {
		*a, err = Parse(strings.Trim(string(data), `"`))
	}
	return err
}
