package llm

import (
	"bytes"
	"encoding/json"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// A Tally reads a call's cost from the answer that is written to it. It keeps
// at most 64 KiB of it, and is not safe for concurrent use.
type Tally struct {
	call *Call
	free bool

	// The answer's first byte: '{' for one object, '[' for an array of chunks,
	// and anything else for server-sent events.
	framing byte
	events  eventStream
	scanner scanner

	usage  usage
	final  bool // the usage is known to be the last word
	failed bool // the answer reported an error, or usage that makes no sense
}

// NewTally starts the tally of an answer. The body shows its own framing, which
// compatible servers do not always label, so the headers are not needed.
func (c *Call) NewTally(status int) *Tally {
	// When a proxy in front of the model times out, the work may still be billed.
	const cloudflareTimeout = 524
	unbilled := status >= 300 && status != http.StatusGatewayTimeout && status != cloudflareTimeout
	return &Tally{call: c, free: unbilled || c.api == modelList}
}

// Free reports whether the answer costs nothing, whatever it holds.
func (t *Tally) Free() bool { return t.free }

// Write takes the next piece of the uncompressed answer. It never fails.
func (t *Tally) Write(p []byte) (int, error) {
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
		t.scanner.scan(p, t.found)
	} else {
		t.events.scan(p, &t.scanner, t.found)
	}
	return n, nil
}

func (t *Tally) found(e *event) {
	t.failed = t.failed || e.failed || e.kind == "error"
	if len(e.usage) == 0 {
		return
	}
	// Anthropic's later figures overwrite the earlier ones, field by field.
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

// Cost returns what the call cost; whole says that the answer was read to its
// end. A figure that the answer lacks is replaced by its bound, and the cost is
// then marked as estimated. An estimate is zero only for a model priced at zero.
func (t *Tally) Cost(whole bool) (cost usd.Amount, estimated bool) {
	if t.free {
		return 0, false
	}
	c := t.call
	n, hasOutput := t.usage.tokens(c.api)
	hasInput := n.input+n.cacheRead+n.cacheWrite+n.cacheWrite1h > 0
	// Running totals have no last marker but the end of the stream.
	final := t.final || whole && !t.failed && (c.api == generate || c.api == chat)
	var b bill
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
