package llm

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

const exampleEntry = `{"input":3,"output":15,"max_output":8192}`

// Remarks are about a price file that loads.
type Remarks struct {
	// Warnings say where it may not mean what it says.
	Warnings []string
	// LeftOut names the entries of LiteLLM's that are not sold, or is "".
	LeftOut string
}

// ParsePrices reads a price file, whose entries are in Tollgate's shape or in LiteLLM's.
func ParsePrices(raw []byte) (prices Prices, remarks Remarks, err error) {
	doc, err := readPriceFile(raw)
	if err != nil {
		return nil, remarks, err
	}
	prices = Prices{}
	var table liteLLMTable
	for model, entry := range doc.members() {
		if isLiteLLM(entry) {
			table.add(model, entry)
			continue
		}
		if !validModel(model) {
			return nil, remarks, fmt.Errorf("model %.60q: want a name of 1 to %d visible ASCII characters, with no spaces", model, maxModelName)
		}
		if _, twice := prices[model]; twice {
			return nil, remarks, fmt.Errorf("model %q is listed twice", model)
		}
		if prices[model], err = parsePrice(entry); err != nil {
			return nil, remarks, fmt.Errorf("model %q: %w", model, err)
		}
	}
	remarks = Remarks{Warnings: warnOfUnits(prices), LeftOut: table.describeLeftOut()}
	table.addTo(prices)
	if len(prices) == 0 {
		return nil, remarks, errors.New(cmp.Or(remarks.LeftOut, `the price file lists no model; want {"<model>":`+exampleEntry+`}`))
	}
	return prices, remarks, nil
}

func readPriceFile(raw []byte) (value, error) {
	const example = `want {"<model>":` + exampleEntry + `}`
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
	return value(doc), nil
}

// warnOfUnits finds the prices that no provider has, unless they are in another unit.
func warnOfUnits(prices Prices) (warnings []string) {
	var perToken, perThousand []string
	for model, p := range prices {
		if rate := max(p.standard.rates[input], p.standard.rates[output]); rate > 0 && rate < usd.Dollar/1000 {
			perToken = append(perToken, model)
		}
		if slices.ContainsFunc(slices.Collect(maps.Values(p.tools)), func(t toolPrice) bool { return t.fee >= usd.Dollar }) {
			perThousand = append(perThousand, model)
		}
	}
	if perToken != nil {
		warnings = append(warnings, "rates are dollars per million tokens, but those of "+someOf(perToken)+
			" look like dollars per token, and so charge a millionth; multiply them by 1,000,000")
	}
	if perThousand != nil {
		warnings = append(warnings, "a tool's fee is for one call, but that of "+someOf(perThousand)+" looks like one for a thousand")
	}
	return warnings
}

// someOf names the first few.
func someOf(models []string) string {
	const most = 3
	slices.Sort(models)
	text := fmt.Sprintf("%.60q", models[:min(len(models), most)])
	text = strings.ReplaceAll(text[1:len(text)-1], `" "`, `", "`)
	if len(models) > most {
		text += fmt.Sprintf(" and %d more", len(models)-most)
	}
	return text
}

// eachField visits an object's fields, and puts a field's name before its error.
func eachField(entry value, example string, visit func(name string, v value) error) error {
	if !entry.is('{') {
		return errors.New("want an object such as " + example)
	}
	seen := map[string]bool{}
	for name, v := range entry.members() {
		if seen[name] {
			return fmt.Errorf("%.40s is given twice", name)
		}
		seen[name] = true
		if err := visit(name, v); err != nil {
			return fmt.Errorf("%.40q: %w", name, err)
		}
	}
	return nil
}

// A rateEntry is some rates as a price file gives them.
type rateEntry struct {
	rates rates
	given [tokenKinds]bool
}

func (e *rateEntry) set(kind tokenKind, rate usd.Amount) { e.rates[kind], e.given[kind] = rate, true }

// parse reads one rate. others names what else may stand beside the rates.
func (e *rateEntry) parse(name string, v value, others string) error {
	kind := slices.Index(rateNames[:], name)
	if kind < 0 {
		return errors.New("unknown field; want " + strings.Join(rateNames[:], ", ") + others)
	}
	rate, err := parseRate(v, 1)
	e.set(tokenKind(kind), rate)
	return err
}

// check needs the input rate, and the output rate if hasOutput.
func (e *rateEntry) check(hasOutput bool) error {
	if !e.given[input] {
		return errors.New(`the "input" price is missing; write 0 if it is free`)
	}
	if hasOutput && !e.given[output] {
		return errors.New(`the "output" price is missing; write 0 if it is free`)
	}
	return nil
}

// complete fills in the cache rates that are not given. They are to the input rate as those of base are.
func (e *rateEntry) complete(base rates) rates {
	r := e.rates
	for kind := cacheRead; kind < tokenKinds; kind++ {
		switch {
		case e.given[kind]:
		case base[input] > 0:
			r[kind] = roundRate(new(big.Rat).Mul(big.NewRat(int64(base[kind]), int64(base[input])), big.NewRat(int64(r[input]), 1)))
		case kind > cacheWrite:
			r[kind] = r[cacheWrite]
		default:
			r[kind] = r[input]
		}
	}
	return r
}

// A tierEntry is a tier as a price file gives it.
type tierEntry struct {
	rateEntry
	long      *rateEntry
	longAbove int64
}

func (e *tierEntry) parse(name string, v value, others string) error {
	if name != "long_context" {
		return e.rateEntry.parse(name, v, ", long_context"+others)
	}
	e.long = new(rateEntry)
	err := eachField(v, `{"above":200000,"input":6,"output":22.5}`, func(name string, v value) (err error) {
		if name == "above" {
			e.longAbove, err = parseLimit(v)
			return err
		}
		return e.long.parse(name, v, " or above")
	})
	if err == nil && e.longAbove == 0 {
		return errors.New(`"above" is missing: the longest prompt, in tokens, that has the usual rates`)
	}
	return err
}

func (e *tierEntry) complete(base rates, hasOutput bool) (tier, error) {
	t := tier{rates: e.rateEntry.complete(base), longAbove: e.longAbove}
	if err := e.check(hasOutput); err != nil || e.long == nil {
		return t, err
	}
	if err := e.long.check(hasOutput); err != nil {
		return t, fmt.Errorf(`"long_context": %w`, err)
	}
	t.long = new(e.long.complete(t.rates))
	return t, nil
}

// setTiers completes the standard tier, which is under "", and then the others.
func (p *Price) setTiers(entries map[string]*tierEntry) (err error) {
	standard := entries[""]
	p.given = standard.given
	hasOutput := p.given[output] || p.maxOutput > 0
	if p.standard, err = standard.complete(rates{}, hasOutput); err != nil {
		return err
	}
	p.tiers = map[string]tier{}
	for _, name := range tierNames {
		if entries[name] == nil {
			continue
		}
		if p.tiers[name], err = entries[name].complete(p.standard.rates, hasOutput); err != nil {
			return fmt.Errorf("%q: %w", name, err)
		}
	}
	return nil
}

func parsePrice(entry value) (p Price, err error) {
	tiers := map[string]*tierEntry{"": {}}
	err = eachField(entry, exampleEntry, func(name string, v value) (err error) {
		switch {
		case name == "max_input":
			p.maxInput, err = parseLimit(v)
		case name == "max_output":
			p.maxOutput, err = parseLimit(v)
		case name == "tools":
			p.tools, err = parseTools(v)
		case name == "legacy_max_tokens" && (v.is('t') || v.is('f')):
			p.legacyMaxTokens = v.is('t')
		case name == "legacy_max_tokens":
			err = errors.New("want true or false")
		case slices.Contains(tierNames, name):
			t := new(tierEntry)
			tiers[name] = t
			err = eachField(v, `{"input":1.5,"output":7.5}`, func(name string, v value) error { return t.parse(name, v, "") })
		default:
			err = tiers[""].parse(name, v, ", flex, priority, fast, tools, max_input, max_output or legacy_max_tokens")
		}
		return err
	})
	if err == nil && len(p.tools) > 0 && p.maxInput == 0 {
		err = errors.New(`"tools" needs "max_input", since that bounds what a tool adds to the prompt`)
	}
	if err != nil {
		return p, err
	}
	return p, p.setTiers(tiers)
}

func parseTools(entry value) (map[string]toolPrice, error) {
	const example = `{"call":0.01,"max_calls":5}`
	tools := map[string]toolPrice{}
	return tools, eachField(entry, `{"web_search":`+example+`}`, func(name string, v value) error {
		if _, ok := boundedTools[name]; !ok {
			return errors.New("the calls of this tool cannot be bounded; want " + strings.Join(slices.Sorted(maps.Keys(boundedTools)), ", "))
		}
		tool := toolPrice{fee: -1, maxCalls: defaultToolCalls}
		err := eachField(v, example, func(name string, v value) (err error) {
			switch name {
			case "call":
				tool.fee, err = parseRate(v, 1)
			case "max_calls":
				if tool.maxCalls, err = parseLimit(v); err != nil || tool.maxCalls < 1 || tool.maxCalls > maxToolCalls {
					err = fmt.Errorf("want a whole number from 1 to %d", maxToolCalls)
				}
			case "max_tokens":
				tool.maxTokens, err = parseLimit(v)
			default:
				err = errors.New("unknown field; want call, max_calls or max_tokens")
			}
			return err
		})
		if err == nil && tool.fee < 0 {
			return errors.New(`"call" is missing: the dollars for one call; write 0 if it costs only tokens`)
		}
		tools[name] = tool
		return err
	})
}

var rateShape = regexp.MustCompile(`^\$?((?:\d{1,20}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][-+]?\d{1,2})?)$`)

// parseRate reads dollars, and multiplies them by scale. It rounds, since programs write 0.1 as 0.09999999999999999.
func parseRate(v value, scale int64) (usd.Amount, error) {
	m := rateShape.FindStringSubmatch(strings.TrimSpace(strings.Trim(string(v), `"`)))
	if m == nil {
		return 0, errors.New("want dollars with no sign or separators, such as 20 or 0.50")
	}
	rate, _ := new(big.Rat).SetString(m[1])
	if rate.Mul(rate, big.NewRat(scale*int64(usd.Dollar), 1)).Cmp(big.NewRat(int64(maxRate), 1)) > 0 {
		return 0, errors.New("a price is at most a million dollars for a million tokens")
	}
	return roundRate(rate), nil
}

// roundRate returns the nearest amount, at most usd.Max. Only zero becomes zero.
func roundRate(rate *big.Rat) usd.Amount {
	half := new(big.Rat).Add(rate, big.NewRat(1, 2))
	nearest := new(big.Int).Quo(half.Num(), half.Denom())
	if !nearest.IsInt64() {
		return usd.Max
	}
	return min(max(usd.Amount(nearest.Int64()), usd.Amount(rate.Sign())), usd.Max)
}

func parseLimit(v value) (int64, error) {
	n, err := strconv.ParseInt(strings.TrimSuffix(strings.Trim(string(v), `"`), ".0"), 10, 64)
	if err != nil || n < 0 || n > maxTokens {
		return 0, errors.New("want a whole number of tokens, at most a billion")
	}
	return n, nil
}
