package llm

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

const (
	maxTokens = 1_000_000_000
	maxRate   = 1_000_000 * usd.Dollar
	perTokens = 1_000_000
)

// Prices holds the price of each model, by its exact name.
type Prices map[string]Price

// A Price gives a model's rates for a million tokens, and its limits.
type Price struct {
	Input, Output, CacheRead, CacheWrite, CacheWrite1h usd.Amount
	// The limits in tokens, or 0 where none is given.
	MaxInput, MaxOutput int64

	hasOutput, hasCacheWrite, hasCacheWrite1h bool
	legacyMaxTokens                           bool
}

// ParsePrices reads a price file.
func ParsePrices(raw []byte) (Prices, error) {
	const example = `want {"<model>":{"input":3,"output":15,"max_output":8192}}`
	text := []byte(strings.TrimRight(textenc.Decode(raw), " \t\r\n\x1a"))
	if len(text) == 0 {
		return nil, errors.New("the price file is empty; " + example)
	}
	var doc json.RawMessage
	if err := json.Unmarshal(text, &doc); err != nil {
		line := 1
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			line += bytes.Count(text[:max(syntax.Offset-1, 0)], []byte("\n"))
		}
		return nil, fmt.Errorf("the price file is not JSON: line %d: %w", line, err)
	}
	if !value(doc).is('{') {
		return nil, errors.New("the price file is not an object; " + example)
	}
	prices := Prices{}
	for model, entry := range value(doc).members() {
		if !validModel(model) {
			return nil, fmt.Errorf("model %.60q: want a name of 1 to %d visible ASCII characters, with no spaces", model, maxModelName)
		}
		if _, twice := prices[model]; twice {
			return nil, fmt.Errorf("model %q is listed twice", model)
		}
		price, err := parsePrice(entry)
		if err != nil {
			return nil, fmt.Errorf("model %q: %w", model, err)
		}
		prices[model] = price
	}
	if len(prices) == 0 {
		return nil, errors.New("the price file lists no model; " + example)
	}
	return prices, nil
}

func parsePrice(entry value) (p Price, err error) {
	if !entry.is('{') {
		return p, errors.New(`want an object such as {"input":3,"output":15,"max_output":8192}`)
	}
	given := map[string]bool{}
	for name, v := range entry.members() {
		if given[name] {
			return p, fmt.Errorf("%s is given twice", name)
		}
		given[name] = true
		if err := p.set(name, v); err != nil {
			return p, fmt.Errorf("%.40q: %w", name, err)
		}
	}
	if !given["input"] {
		return p, errors.New(`the "input" price is missing; write 0 if it is free`)
	}
	if given["max_output"] && !given["output"] {
		return p, errors.New(`the "output" price is missing; write 0 if it is free`)
	}
	p.hasOutput = given["output"]
	p.hasCacheWrite = given["cache_write"]
	p.hasCacheWrite1h = given["cache_write_1h"]
	if !given["cache_read"] {
		p.CacheRead = p.Input
	}
	if !p.hasCacheWrite {
		p.CacheWrite = p.Input
	}
	if !p.hasCacheWrite1h {
		p.CacheWrite1h = p.CacheWrite
	}
	return p, nil
}

func (p *Price) set(name string, v value) (err error) {
	rates := map[string]*usd.Amount{
		"input": &p.Input, "output": &p.Output, "cache_read": &p.CacheRead, "cache_write": &p.CacheWrite, "cache_write_1h": &p.CacheWrite1h,
	}
	limits := map[string]*int64{"max_input": &p.MaxInput, "max_output": &p.MaxOutput}
	switch {
	case rates[name] != nil:
		*rates[name], err = parseRate(v)
	case limits[name] != nil:
		*limits[name], err = parseLimit(v)
	case name == "legacy_max_tokens":
		p.legacyMaxTokens = v.is('t')
		if !v.is('t') && !v.is('f') {
			err = errors.New("want true or false")
		}
	default:
		err = errors.New("unknown field; want input, output, cache_read, cache_write, cache_write_1h, max_input, max_output or legacy_max_tokens")
	}
	return err
}

func parseRate(v value) (usd.Amount, error) {
	rate, err := usd.Parse(strings.Trim(string(v), `"`))
	if err == nil && rate > maxRate {
		return 0, errors.New("a price is at most a million dollars for a million tokens")
	}
	return rate, err
}

func parseLimit(v value) (int64, error) {
	n, err := strconv.ParseInt(strings.TrimSuffix(strings.Trim(string(v), `"`), ".0"), 10, 64)
	if err != nil || n < 0 || n > maxTokens {
		return 0, errors.New("want a whole number of tokens, at most a billion")
	}
	return n, nil
}

// A costSum sums tokens times rates exactly, so that it rounds only once.
type costSum struct{ sum big.Int }

func (b *costSum) add(tokens int64, rate usd.Amount) {
	n := big.NewInt(max(tokens, 0))
	b.sum.Add(&b.sum, n.Mul(n, big.NewInt(int64(max(rate, 0)))))
}

// total rounds up, and saturates at usd.Max.
func (b *costSum) total() usd.Amount {
	n := new(big.Int).Add(&b.sum, big.NewInt(perTokens-1))
	if !n.Quo(n, big.NewInt(perTokens)).IsInt64() {
		return usd.Max
	}
	return min(usd.Amount(n.Int64()), usd.Max)
}
