package llm

import (
	"math/big"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

const (
	maxTokens = 1_000_000_000
	maxRate   = 1_000_000 * usd.Dollar
	perTokens = 1_000_000
)

// A tokenKind is a kind of token that has a rate of its own.
type tokenKind int

const (
	input tokenKind = iota
	output
	cacheRead
	cacheWrite
	cacheWrite1h
	cacheWrite12h
	tokenKinds
)

// rateNames are the fields of the price file, by tokenKind.
var rateNames = [tokenKinds]string{"input", "output", "cache_read", "cache_write", "cache_write_1h", "cache_write_12h"}

// tokens counts each token once, under its kind.
type tokens [tokenKinds]int64

// prompt returns all but the output.
func (n tokens) prompt() (sum int64) {
	for _, count := range n {
		sum += count
	}
	return sum - n[output]
}

// rates are dollars for a million tokens.
type rates [tokenKinds]usd.Amount

// highest returns the higher of each rate.
func (r rates) highest(other rates) rates {
	for kind := range r {
		r[kind] = max(r[kind], other[kind])
	}
	return r
}

// A tier has the rates of one service tier.
type tier struct {
	rates rates
	// long, if set, holds for a whole call whose prompt has more than longAbove tokens.
	long      *rates
	longAbove int64
}

func (t tier) isLong(prompt int64) bool { return t.long != nil && prompt > t.longAbove }

// tierNames are the service tiers that a request can ask for, besides the standard one.
var tierNames = []string{"flex", "priority", "fast"}

// Prices holds the price of each model, by its exact name.
type Prices map[string]Price

// A Price gives a model's rates, and its limits.
type Price struct {
	standard tier
	// given says which standard rates the price file has. The others are defaults.
	given [tokenKinds]bool
	tiers map[string]tier
	tools map[string]toolPrice
	// The limits in tokens, or 0 where none is given.
	maxInput, maxOutput int64
	legacyMaxTokens     bool
}

// ratesFor returns the rates of a prompt in a tier. A tier with no price has the standard ones.
// exact is false if the tier costs more than that one, and has no rates for so long a prompt.
func (p *Price) ratesFor(tierName string, prompt int64) (r rates, exact bool) {
	t, priced := p.tiers[tierName]
	if !priced {
		t = p.standard
	}
	switch {
	case t.isLong(prompt):
		return *t.long, true
	case t.long == nil && p.standard.isLong(prompt):
		dearer := t.rates[input] > p.standard.rates[input] || t.rates[output] > p.standard.rates[output]
		return t.rates.highest(*p.standard.long), !dearer
	}
	return t.rates, true
}

// A costSum sums tokens times rates exactly, so that it rounds only once.
type costSum struct{ sum big.Int }

func (b *costSum) add(tokens int64, rate usd.Amount) {
	n := big.NewInt(max(tokens, 0))
	b.sum.Add(&b.sum, n.Mul(n, big.NewInt(int64(max(rate, 0)))))
}

func (b *costSum) addFees(calls int64, fee usd.Amount) { b.add(min(calls, maxTokens)*perTokens, fee) }

// total rounds up, and saturates at usd.Max.
func (b *costSum) total() usd.Amount {
	n := new(big.Int).Add(&b.sum, big.NewInt(perTokens-1))
	if !n.Quo(n, big.NewInt(perTokens)).IsInt64() {
		return usd.Max
	}
	return min(usd.Amount(n.Int64()), usd.Max)
}
