package llm

import (
	"bytes"
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// Tokens that providers add to a prompt, beyond one for each byte of the body.
const (
	baseOverhead    = 128  // the chat template
	toolOverhead    = 1024 // instructions for tools or structured output
	builtinOverhead = 2048 // the definition of one tool that the provider supplies
)

const maxChoices = 128

// A request gathers what bounds a call's cost, while its body is checked.
type request struct {
	body  object
	price Price

	output    int64 // the most tokens that can come out
	tools     bool
	builtins  int64
	media     bool // bytes do not bound the input
	longCache bool
}

// Prepare checks a customer's request and returns what to send in its place,
// with the most that it can cost. Every error is a *Refusal.
func Prepare(r *http.Request, body []byte, prices Prices) (*Call, error) {
	rt, ok := findRoute(r)
	if !ok {
		return nil, refuse(http.StatusNotFound, CodeRoute,
			"only chat completions, responses, embeddings, messages, generateContent and model lists are served")
	}
	call := &Call{Provider: rt.provider, Method: http.MethodPost, Target: rt.target(r.URL), Header: http.Header{}, api: rt.api}
	if rt.api == modelList {
		call.Method = http.MethodGet
	}
	if r.Method != call.Method {
		return nil, refuse(http.StatusMethodNotAllowed, CodeRoute, "this route takes only %s", call.Method)
	}
	if rt.provider == Anthropic {
		if err := anthropicHeaders(call.Header, r.Header); err != nil {
			return nil, err
		}
	}
	if rt.api == modelList {
		return call, nil
	}
	call.Header.Set("Content-Type", "application/json")
	q, err := readRequest(r.Header, body, rt.provider)
	if err != nil {
		return nil, err
	}
	call.Model = rt.model
	if rt.api != generate {
		call.Model = q.body.get("model").text()
	}
	if !validModel(call.Model) {
		return nil, invalid("model must be the name of a model")
	}
	q.price, ok = prices[call.Model]
	if !ok {
		return nil, refuse(http.StatusForbidden, CodeUnpriced, "the model %q has no price here, so it cannot be used", call.Model)
	}
	if rt.api != embeddings && !q.price.hasOutput {
		return nil, refuse(http.StatusForbidden, CodeUnpriced, "the model %q has no output price here, so it serves only embeddings", call.Model)
	}
	if err := q.check(rt); err != nil {
		return nil, err
	}
	call.Body = q.body.encode()
	if err := q.setMaxCost(call); err != nil {
		return nil, err
	}
	return call, nil
}

func readRequest(h http.Header, body []byte, p Provider) (*request, error) {
	if len(body) > MaxBody {
		return nil, refuse(http.StatusRequestEntityTooLarge, CodeTooLarge, "the request body is over %d MiB", MaxBody>>20)
	}
	if coding := h.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return nil, refuse(http.StatusUnsupportedMediaType, CodeInvalid, "the request body must not be compressed")
	}
	body = bytes.TrimPrefix(body, []byte("\xef\xbb\xbf"))
	if !json.Valid(body) {
		return nil, invalid("the request body is not valid JSON")
	}
	fields, err := readObject(bytes.TrimSpace(body), "the request", p == Google)
	return &request{body: fields}, err
}

func (q *request) check(rt route) error {
	switch rt.api {
	case chat:
		return q.chat()
	case responses:
		return q.responses()
	case embeddings:
		return q.embeddings()
	case messages:
		return q.messages()
	}
	return q.generate(rt.model)
}

func (q *request) setMaxCost(call *Call) error {
	p := q.price
	call.price, call.output = p, q.output
	call.input = int64(len(call.Body)) + baseOverhead + q.builtins*builtinOverhead
	if q.tools {
		call.input += toolOverhead
	}
	if q.media {
		if p.MaxInput == 0 {
			return unbounded("the size of an image or document does not limit its tokens, and this model's price has no max_input")
		}
		call.input = p.MaxInput
	}
	call.inputRate = max(p.Input, p.CacheRead, p.CacheWrite)
	if q.longCache {
		call.inputRate = max(call.inputRate, p.CacheWrite1h)
	}
	var b costSum
	b.add(call.input, call.inputRate)
	b.add(call.output, p.Output)
	call.MaxCost = b.total()
	if call.MaxCost >= usd.Max {
		return unbounded("it could come to a billion dollars")
	}
	return nil
}

// capOutput makes o[name] a cap within the model's limit, and counts it.
func (q *request) capOutput(o *object, name string, lo int64) error {
	limit := q.price.MaxOutput
	if v := o.get(name); v.isSet() {
		n, err := parseInt(v, name, lo, 1<<53)
		if err != nil {
			return err
		}
		if limit == 0 || n < limit {
			limit = n
		}
	} else if limit == 0 {
		return unbounded("it has no %s, and this model's price has no max_output", name)
	}
	o.set(name, strconv.AppendInt(nil, limit, 10))
	q.output = max(q.output, limit)
	return nil
}

// multiplyOutput counts the output once for each of o[name] choices.
func (q *request) multiplyOutput(o object, name string) error {
	if !o.get(name).isSet() {
		return nil
	}
	n, err := parseInt(o.get(name), name, 1, maxChoices)
	q.output *= n
	return err
}

// parseInt also takes 100.0, which some clients write for 100.
func parseInt(v value, name string, lo, hi int64) (int64, error) {
	n, err := strconv.ParseInt(strings.TrimSuffix(string(v), ".0"), 10, 64)
	if err != nil || n < lo || n > hi {
		return 0, invalid("%s must be a whole number from %d to %d", name, lo, hi)
	}
	return n, nil
}

// Why a feature is refused.
const (
	whyStored = "it brings in remote or stored input of unknown size"
	whyTool   = "tools that the provider runs add tokens and fees of their own"
	whyMedia  = "audio, video and generated images have other rates"
	whyRate   = "it is billed at other rates"
	whyNew    = "its effect on the price is not known"
)

// reasons explains the fields that are known and refused.
var reasons = map[string]string{
	"previous_response_id": whyStored, "conversation": whyStored, "prompt": whyStored,
	"cachedContent": whyStored, "fileData": whyStored, "file_id": whyStored, "file_url": whyStored,
	"web_search_options": whyTool, "mcp_servers": whyTool, "container": whyTool,
	"googleSearch": whyTool, "googleSearchRetrieval": whyTool, "googleMaps": whyTool,
	"codeExecution": whyTool, "urlContext": whyTool, "fileSearch": whyTool,
	"audio": whyMedia, "speechConfig": whyMedia, "imageConfig": whyMedia, "videoMetadata": whyMedia,
	"prediction":         "rejected predictions are billed beyond the output cap",
	"context_management": "compaction runs the model more than once",
}

// allowOnly refuses every field but the allowed ones. A refused field that is known
// may be null.
func (o object) allowOnly(allowed []string) error {
	for _, f := range o {
		if slices.Contains(allowed, f.name) {
			continue
		}
		why, known := reasons[f.name]
		if !known {
			return unbounded("the field %q is not allowed: %s", f.name, whyNew)
		}
		if f.value.isSet() {
			return unbounded("%s is not allowed: %s", f.name, why)
		}
	}
	return nil
}

// forbid refuses the named fields, each of which is in reasons.
func (o object) forbid(refused ...string) error {
	for _, name := range refused {
		if o.get(name).isSet() {
			return unbounded("%s is not allowed: %s", name, reasons[name])
		}
	}
	return nil
}

// oneOf refuses a field, or an item of it, that is none of the allowed strings.
func (o object) oneOf(name, why string, allowed ...string) error {
	return o.get(name).each(func(v value) error {
		if !slices.Contains(allowed, v.text()) {
			return unbounded("%s may only be %s: otherwise %s", name, strings.Join(allowed, " or "), why)
		}
		return nil
	})
}

// flag reads a boolean. Lenient servers take "true" or 1 for one, so those are refused.
func (o object) flag(name string) (bool, error) {
	v := o.get(name)
	if v.isSet() && !v.is('t') && !v.is('f') {
		return false, invalid("%s must be true or false", name)
	}
	return v.is('t'), nil
}

// eachObject visits the objects in v, and skips plain text.
func eachObject(v value, what string, visit func(object) error) error {
	return v.each(func(item value) error {
		if item.is('"') {
			return nil
		}
		o, err := readObject(item, what, false)
		if err != nil {
			return err
		}
		return visit(o)
	})
}
