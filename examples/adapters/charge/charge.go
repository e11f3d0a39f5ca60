// Charge is an adapter for "charge at most this amount". For the body
// {"amount": "99.50", "currency": "EUR"} it states
//
//	charge(9950, "EUR")
//
// with the amount in hundredths, because Datalog compares only integers. For a
// body that the upstream might read another way it states nothing, so a check
// that needs a charge fails. Build it with
//
//	GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -o charge.wasm .
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

func main() {}

const noFacts = "[]"

var (
	// No sign, exponent or leading zero, and nothing that would need rounding.
	amountShape   = regexp.MustCompile(`^(0|[1-9][0-9]{0,14})(?:\.([0-9]{1,2}))?$`)
	currencyShape = regexp.MustCompile(`^[A-Za-z]{3}$`)
)

// facts returns the adapter's result for body.
func facts(body []byte) string {
	fields, ok := readFields(body)
	amount := amountShape.FindStringSubmatch(fields["amount"])
	if !ok || amount == nil || !currencyShape.MatchString(fields["currency"]) {
		return noFacts
	}
	hundredths, err := strconv.ParseInt(amount[1]+(amount[2] + "00")[:2], 10, 64)
	if err != nil {
		return noFacts
	}
	return `[{"fact":"charge","args":["` + strconv.FormatInt(hundredths, 10) + `","` + strings.ToUpper(fields["currency"]) + `"]}]`
}

// readFields returns the amount and currency of a body that is one JSON object.
// Parsers differ on which of two keys counts and on whether "Amount" is
// "amount", so either is refused.
func readFields(body []byte) (fields map[string]string, ok bool) {
	d := json.NewDecoder(bytes.NewReader(body))
	if open, err := d.Token(); err != nil || open != json.Delim('{') || !utf8.Valid(body) {
		return nil, false
	}
	fields = map[string]string{}
	for d.More() {
		token, err := d.Token()
		key, isKey := token.(string)
		var value json.RawMessage
		if err != nil || !isKey || d.Decode(&value) != nil || strings.ContainsRune(key, 0) {
			return nil, false
		}
		for _, name := range []string{"amount", "currency"} {
			if !strings.EqualFold(key, name) {
				continue
			}
			if _, repeated := fields[name]; repeated || key != name {
				return nil, false
			}
			// What is left of anything but a number or a plain string fits neither shape.
			fields[name] = strings.TrimSuffix(strings.TrimPrefix(string(value), `"`), `"`)
		}
	}
	if _, err := d.Token(); err != nil {
		return nil, false
	}
	_, err := d.Token()
	return fields, errors.Is(err, io.EOF)
}
