package llm

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// A CostReader reads a call's cost from the response that is written to it. It keeps
// at most 64 KiB of it, and is not safe for concurrent use.
type CostReader struct {
	call *Call
	free bool

	// The response's first byte: '{' for one object, '[' for an array of chunks,
	// and anything else for server-sent events.
	framing byte
	events  eventStream
	scanner scanner

	usage  usage
	final  bool // the usage is known to be final
	failed bool // the response reported an error, or usage that makes no sense
	// tier is the one that the response names outside its usage.
	tier string
	// The tool calls of a Responses stream are listed at its end, and each also has an event.
	listedCalls, streamedCalls toolCalls
	noFunds                    bool
}

// NewCostReader returns the reader for a response. The body shows its own framing, which
// compatible servers do not always label, so the headers are not needed.
func (c *Call) NewCostReader(status int) *CostReader {
	// When a proxy in front of the model times out, the work may still be billed.
	const cloudflareTimeout = 524
	unbilled := status >= 300 && status != http.StatusGatewayTimeout && status != cloudflareTimeout
	return &CostReader{call: c, free: unbilled || c.Free}
}

// Free reports whether the response costs nothing, whatever it holds.
func (t *CostReader) Free() bool { return t.free }

// OutOfFunds reports whether a stream has failed because the key's account cannot pay.
func (t *CostReader) OutOfFunds() bool { return t.noFunds }

// Write takes the next piece of the uncompressed response. It never fails.
func (t *CostReader) Write(p []byte) (int, error) {
	n := len(p)
	if t.free {
		return n, nil
	}
	if t.framing == 0 {
		for len(p) > 0 && bytes.IndexByte([]byte(" \t\r\n\xef\xbb\xbf"), p[0]) >= 0 {
			p = p[1:]
		}
		if len(p) == 0 {
			return n, nil
		}
		t.framing = p[0]
	}
	if t.framing == '{' || t.framing == '[' {
		t.scanner.scan(p, t.onEvent)
	} else {
		t.events.scan(p, &t.scanner, t.onEvent)
	}
	return n, nil
}

func (t *CostReader) onEvent(e *event) {
	t.failed = t.failed || e.failed || e.kind == "error"
	t.noFunds = t.noFunds || e.noFunds
	t.tier = cmp.Or(e.tier, t.tier)
	if e.kind == "response.output_item.done" {
		for counter, n := range e.calls {
			t.streamedCalls[counter] += n
		}
	}
	if len(e.usage) == 0 {
		return
	}
	t.listedCalls = e.calls
	// Anthropic's later counts overwrite the earlier ones, field by field.
	if t.call.api != messages {
		t.usage = usage{}
	}
	var fresh usage
	if json.Unmarshal(e.usage, &fresh) != nil || json.Unmarshal(e.usage, &t.usage) != nil {
		t.usage = usage{}
		t.final = false
		t.failed = true
		return
	}
	switch t.call.api {
	case messages:
		t.final = !e.nested && fresh.OutputTokens.known
	case responses:
		t.final = !e.nested || e.kind == "response.completed" || e.kind == "response.incomplete" || e.kind == "response.failed"
	case generate, embedContent:
		t.final = t.framing == '{'
	default:
		t.final = t.framing == '{' || !e.choices
	}
}

// A Bill is what a call cost. Its counts are those that the provider reported.
type Bill struct {
	Cost usd.Amount
	// Estimated is set if Cost has a bound in place of a count that the response lacks.
	Estimated bool
	// Input is what was neither read from a cache nor written to one.
	Input, CacheRead, CacheWrite, Output, ToolCalls int64
}

// Bill returns what the call cost; whole says that the response was read to its
// end. An estimate is zero only for a model priced at zero.
func (t *CostReader) Bill(whole bool) Bill {
	a, q := t.call.api, t.call.request
	n, hasOutput := t.usage.tokens(a)
	hasInput := n.prompt() > 0
	if t.free || t.noFunds && !hasInput {
		return Bill{}
	}
	bill := Bill{Input: n[input], CacheRead: n[cacheRead], CacheWrite: n.prompt() - n[input] - n[cacheRead], Output: n[output]}
	// Running totals have no end marker but the end of the stream.
	final := t.final || whole && !t.failed && (a == generate || a == chat)
	// A server that does not count reports zeros throughout.
	hasOutput = hasOutput && final && (hasInput || n[output] > 0)
	// Until a call with tools ends, its input can grow.
	hasInput = hasInput && (final || q.providerTools.calls == 0)
	bill.Estimated = !hasInput || !hasOutput

	var sum costSum
	in, out := q.bounds()
	r, _ := q.price.ratesFor(t.servedTier(), cmp.Or(t.usage.longestPass(), n.prompt()))
	if hasInput {
		for kind, count := range n {
			if tokenKind(kind) != output {
				sum.add(count, r[kind])
			}
		}
	} else {
		r[input], r[output] = q.worstRates(in)
		sum.add(max(in, n.prompt()), r[input])
	}
	if !hasOutput {
		n[output] = max(n[output], out)
	}
	sum.add(n[output], r[output])

	for counter, calls := range t.toolCalls() {
		bill.ToolCalls += calls
		sum.addFees(calls, q.providerTools.fees[counter])
	}
	if !final {
		sum.addFees(q.providerTools.calls-bill.ToolCalls, q.providerTools.highestFee())
	}
	bill.Cost = sum.total()
	return bill
}

// servedTier returns the tier that the response names, if that has a price, and else the one that was asked for.
func (t *CostReader) servedTier() string {
	q := t.call.request
	named := cmp.Or(t.tier, t.usage.GeminiTier, t.usage.Tier)
	if t.call.api == messages && q.tier != "" {
		named = t.usage.Speed
	}
	if _, priced := q.price.tiers[named]; priced || named == "default" || named == "standard" {
		return named
	}
	return q.tier
}

func (t *CostReader) toolCalls() (calls toolCalls) {
	inUsage := toolCalls{searches: t.usage.ServerTools.Searches.n, fetches: t.usage.ServerTools.Fetches.n}
	for counter, offered := range t.call.request.providerTools.offered {
		if offered {
			calls[counter] = max(inUsage[counter], t.listedCalls[counter], t.streamedCalls[counter])
		}
	}
	return calls
}
