package llm

import (
	"sort"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// Tokens that providers add to a prompt, beyond one for each byte of the body.
const (
	baseOverhead       = 128  // the chat template
	structuredOverhead = 1024 // instructions for tools or structured output
	builtinOverhead    = 2048 // the definition of one tool that the provider supplies
	toolsetOverhead    = 8192 // that of a set of them, or of one that only a rule allows
)

// lowestCap is the smallest output cap that every API takes.
const lowestCap = 16

// prompt bounds the tokens that the request itself gives the model to read.
func (q *request) prompt() int64 {
	text := q.size - q.imageBytes + baseOverhead + q.overhead
	if q.structured {
		text += structuredOverhead
	}
	switch window := q.price.maxInput; {
	case q.fillsWindow:
		return window
	case window > 0:
		return min(text+q.added, max(text, window))
	}
	return text + q.added
}

// bounds returns the most tokens that go in and come out. After each call of a
// tool that the provider runs, the model reads all that came before once more.
func (q *request) bounds() (in, out int64) {
	prompt, tools := q.prompt(), &q.providerTools
	out = min(q.outputCap+q.thinking, 1<<50) * q.choices
	if tools.calls == 0 {
		return prompt, out
	}
	passes := tools.calls + 1
	if q.api == messages {
		passes = anthropicPasses
	}
	reread := min(prompt+tools.calls*tools.maxTokens, max(prompt, q.price.maxInput))
	written := out
	in = prompt
	for range passes - 1 {
		in += min(reread+written, max(prompt, q.price.maxInput))
		if q.api == messages { // its cap may hold for each pass alone
			written += out
		}
	}
	return in, written
}

// worstRates returns the highest rates that in tokens can have. A provider may serve a call in the standard tier instead.
func (q *request) worstRates(in int64) (inputRate, outputRate usd.Amount) {
	var r rates
	for _, tierName := range []string{"", q.tier} {
		short, _ := q.price.ratesFor(tierName, 0)
		long, _ := q.price.ratesFor(tierName, in)
		r = r.highest(short).highest(long)
	}
	for kind, rate := range r {
		if kind := tokenKind(kind); kind != output && (kind <= cacheWrite || q.writes[kind]) {
			inputRate = max(inputRate, rate)
		}
	}
	return inputRate, r[output]
}

func (q *request) maxCost() usd.Amount {
	in, out := q.bounds()
	inputRate, outputRate := q.worstRates(in)
	var sum costSum
	sum.add(in, inputRate)
	sum.add(out, outputRate)
	sum.addFees(q.providerTools.calls, q.providerTools.highestFee())
	return sum.total()
}

func (q *request) checkBound(maxCost usd.Amount) error {
	in, _ := q.bounds()
	switch _, exact := q.price.ratesFor(q.tier, in); {
	case q.fillsWindow && q.price.maxInput == 0:
		return unbounded("it has a document, an image that is no PNG, JPEG or WebP, or other input whose size does not limit its tokens, and this model's price has no max_input")
	case !exact:
		return unbounded("its prompt may be over %d tokens, and this model's %q rates have no long_context", q.price.standard.longAbove, q.tier)
	case maxCost >= usd.Max:
		return unbounded("it could come to a billion dollars")
	}
	return nil
}

// seal encodes the body, and prices what it says.
func (c *Call) seal() {
	c.Body = c.request.body.encode()
	c.request.size = int64(len(c.Body))
	c.MaxCost = c.request.maxCost()
}

// Lower cuts the limits that the client left to the vault, until the call can cost
// no more than most, or as far as they go: first the calls of tools, then the
// output. It returns the new MaxCost.
func (c *Call) Lower(most usd.Amount) usd.Amount {
	q := c.request
	if q == nil {
		return 0
	}
	for tools := &q.providerTools; tools.isDefault && tools.calls > 1 && q.maxCost() > most; {
		tools.calls--
		q.body.set("max_tool_calls", number(tools.calls))
	}
	if highest := q.outputCap; q.setDefaultCap != nil && highest > lowestCap && q.maxCost() > most {
		fitting := sort.Search(int(highest), func(limit int) bool {
			q.outputCap = int64(limit)
			return q.maxCost() > most
		}) - 1
		q.outputCap = max(int64(fitting), lowestCap)
		q.setDefaultCap(number(q.outputCap))
		c.LoweredCap = q.outputCap
	}
	c.seal()
	return c.MaxCost
}
