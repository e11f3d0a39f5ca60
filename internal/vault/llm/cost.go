package llm

import (
	"bytes"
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
}

// NewCostReader returns the reader for a response. The body shows its own framing, which
// compatible servers do not always label, so the headers are not needed.
func (c *Call) NewCostReader(status int) *CostReader {
	// When a proxy in front of the model times out, the work may still be billed.
	const cloudflareTimeout = 524
	unbilled := status >= 300 && status != http.StatusGatewayTimeout && status != cloudflareTimeout
	return &CostReader{call: c, free: unbilled || c.api == modelList}
}

// Free reports whether the response costs nothing, whatever it holds.
func (t *CostReader) Free() bool { return t.free }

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
	if len(e.usage) == 0 {
		return
	}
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
	case generate:
		t.final = t.framing == '{'
	default:
		t.final = t.framing == '{' || !e.choices
	}
}

// Cost returns what the call cost; whole says that the response was read to its
// end. A count that the response lacks is replaced by its bound, and the cost is
// then marked as estimated. An estimate is zero only for a model priced at zero.
func (t *CostReader) Cost(whole bool) (cost usd.Amount, estimated bool) {
	if t.free {
		return 0, false
	}
	c := t.call
	n, hasOutput := t.usage.tokens(c.api)
	hasInput := n.input+n.cacheRead+n.cacheWrite+n.cacheWrite1h > 0
	// Running totals have no end marker but the end of the stream.
	final := t.final || whole && !t.failed && (c.api == generate || c.api == chat)
	var b costSum
	if hasInput {
		b.add(n.input, c.price.Input)
		b.add(n.cacheRead, c.price.CacheRead)
		b.add(n.cacheWrite, c.price.CacheWrite)
		b.add(n.cacheWrite1h, c.price.CacheWrite1h)
	} else {
		b.add(c.input, c.inputRate)
	}
	// A server that does not count reports zeros throughout.
	if !final || !hasOutput || !hasInput && n.output == 0 {
		n.output = max(n.output, c.output)
		estimated = true
	}
	b.add(n.output, c.price.Output)
	return b.total(), estimated || !hasInput
}
