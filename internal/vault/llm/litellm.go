package llm

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// LiteLLM's table gives dollars for one token. It has many models that the vault
// cannot sell, so an entry that does not fit is left out, and is no error.

var liteLLMRates = map[string]tokenKind{
	"input_cost_per_token":                      input,
	"output_cost_per_token":                     output,
	"cache_read_input_token_cost":               cacheRead,
	"cache_creation_input_token_cost":           cacheWrite,
	"cache_creation_input_token_cost_above_1hr": cacheWrite1h,
}

var (
	// liteLLMField splits a field's name into a rate, a prompt length in thousands, and a tier.
	liteLLMField = regexp.MustCompile(`^(\w+?)(?:_above_(\d{1,5})k_tokens)?(?:_(flex|priority))?$`)
	// billsMoreThanText matches the models that search, speak or draw without being asked.
	billsMoreThanText = regexp.MustCompile(`(?i)search|sonar|online|audio|realtime|image|\b(tts|live)\b`)
	// otherFees are billed whatever a request says.
	otherFees = []string{"input_cost_per_request", "input_cost_per_query", "output_cost_per_image", "output_cost_per_image_token", "tiered_pricing"}
)

func isLiteLLM(entry value) (found bool) {
	if !entry.is('{') {
		return false
	}
	for name := range entry.members() {
		if name == "input" {
			return false
		}
		found = found || name == "litellm_provider" || name == "mode" || strings.Contains(name, "_cost_per_")
	}
	return found
}

// A liteLLMTable collects the entries of a price file that have LiteLLM's shape.
type liteLLMTable struct {
	prices  Prices
	leftOut []string
}

func (t *liteLLMTable) add(model string, entry value) {
	if t.prices == nil {
		t.prices = Prices{}
	}
	if model == "sample_spec" { // the table's own legend
		return
	}
	price, err := parseLiteLLM(entry)
	if err != nil || !validModel(model) || billsMoreThanText.MatchString(model) {
		t.leftOut = append(t.leftOut, model)
		return
	}
	t.prices[model] = price
}

// addTo leaves the entries in Tollgate's shape as they are.
func (t *liteLLMTable) addTo(prices Prices) {
	for model, price := range t.prices {
		// The bare name of a Gemini model has the rates of another service, Vertex AI.
		if _, shadowed := t.prices["gemini/"+model]; shadowed {
			continue
		}
		model = strings.TrimPrefix(model, "gemini/")
		if _, own := prices[model]; !own {
			prices[model] = price
		}
	}
}

func (t *liteLLMTable) describeLeftOut() string {
	if t.leftOut == nil {
		return ""
	}
	return "these entries in LiteLLM's shape are left out, since they bill more than text tokens or have no rate: " + someOf(t.leftOut)
}

var errNotSold = errors.New("not sold")

func parseLiteLLM(entry value) (p Price, err error) {
	var fields object
	for name, v := range entry.members() {
		fields = append(fields, field{name, v})
	}
	mode := cmp.Or(fields.get("mode").text(), "chat")
	hasFee := func(name string) bool {
		fee, err := parseRate(fields.get(name), 1)
		return fields.get(name).isSet() && (err != nil || fee > 0)
	}
	if !slices.Contains([]string{"chat", "responses", "embedding"}, mode) || slices.ContainsFunc(otherFees, hasFee) {
		return p, errNotSold
	}
	tiers, err := liteLLMTiers(fields)
	if err != nil {
		return p, err
	}
	standard := tiers[""]
	if standard.rates[input] == 0 { // the table has zeros for prices that are not known
		return p, errNotSold
	}
	p.maxInput, _ = parseLimit(fields.get("max_input_tokens")) // none, if it is absent
	if mode == "embedding" {
		standard.given[output] = false
		return p, p.setTiers(map[string]*tierEntry{"": standard})
	}
	if standard.rates[output] == 0 {
		return p, errNotSold
	}
	if reasoning, err := parseRate(fields.get("output_cost_per_reasoning_token"), perTokens); err == nil {
		standard.rates[output] = max(standard.rates[output], reasoning)
	}
	p.maxOutput, _ = parseLimit(fields.get("max_output_tokens")) // likewise
	if fees := fields.get("search_context_cost_per_query"); fees.is('{') && p.maxInput > 0 {
		p.tools = liteLLMSearch(fees)
	}
	return p, p.setTiers(tiers)
}

// liteLLMTiers leaves out a tier that lacks a rate. Of several prompt lengths it
// keeps the shortest, with the highest rates.
func liteLLMTiers(fields object) (map[string]*tierEntry, error) {
	tiers := map[string]*tierEntry{"": {}}
	for _, f := range fields {
		m := liteLLMField.FindStringSubmatch(f.name)
		if m == nil || !f.value.isSet() {
			continue
		}
		kind, isRate := liteLLMRates[m[1]]
		if !isRate {
			continue
		}
		rate, err := parseRate(f.value, perTokens)
		if err != nil {
			return nil, err
		}
		t := cmp.Or(tiers[m[3]], new(tierEntry))
		tiers[m[3]] = t
		if m[2] == "" {
			t.set(kind, rate)
			continue
		}
		thousands, _ := strconv.ParseInt(m[2], 10, 64) // five digits
		t.long = cmp.Or(t.long, new(rateEntry))
		t.long.set(kind, max(rate, t.long.rates[kind]))
		t.longAbove = min(cmp.Or(t.longAbove, maxTokens), thousands*1000)
	}
	for name, t := range tiers {
		if _, err := t.complete(rates{}, true); err != nil && name != "" {
			delete(tiers, name)
		}
	}
	return tiers, nil
}

// liteLLMSearch takes the highest of the fees, which go by the size of the results.
func liteLLMSearch(fees value) map[string]toolPrice {
	search := toolPrice{maxCalls: defaultToolCalls}
	for _, v := range fees.members() {
		if fee, err := parseRate(v, 1); err == nil {
			search.fee = max(search.fee, fee)
		}
	}
	if search.fee == 0 {
		return nil
	}
	return map[string]toolPrice{"web_search": search}
}
