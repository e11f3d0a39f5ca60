package llm

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// MaxBody is the size of the largest request body, in bytes.
const MaxBody = 20 << 20

// An Offer is what one license can buy.
type Offer struct {
	Prices Prices
	Rules  Rules
	// Allows, if set, reports whether the license may use a model.
	Allows func(model string) bool
}

func (o Offer) price(model string) (Price, error) {
	price, priced := o.Prices[model]
	switch {
	case !validModel(model):
		return price, invalid("model must be the name of a model")
	case o.Allows != nil && !o.Allows(model):
		return price, refuse(http.StatusForbidden, CodeNotAllowed, "this license does not include the model %q; the model list has those that it does", model)
	case !priced:
		return price, refuse(http.StatusForbidden, CodeUnpriced, "the model %q has no price here, so it cannot be used", model)
	}
	return price, nil
}

// A Call is a request that is ready for the provider, but for the key.
type Call struct {
	Provider Provider
	// Model is empty for a model list.
	Model, Method string
	// Target is the path and the allowed part of the query.
	Target string
	Header http.Header
	Body   []byte
	// Free is set if the provider bills nothing, as for a count of tokens.
	Free bool
	// MaxCost is the most that the call can cost.
	MaxCost usd.Amount
	// Dropped has what the operator's rules took out of the request.
	Dropped []Item
	// LoweredCap is the output cap if it is below the client's own, or [Call.Lower] has set it. Otherwise it is 0.
	LoweredCap int64

	api   api
	offer Offer
	page  page
	// request is nil for a free call.
	request *request
}

// Prepare checks a customer's request and returns what to send in its place,
// with the most that it can cost. Every error is a *Refusal.
func Prepare(r *http.Request, body []byte, offer Offer) (*Call, error) {
	rt, ok := findRoute(r)
	if !ok {
		return nil, refuse(http.StatusNotFound, CodeRoute,
			"only chat completions, responses, embeddings, messages, generateContent, token counts and models are served")
	}
	call := &Call{Provider: rt.provider, Model: rt.model, Method: rt.api.method(), Header: http.Header{}, Free: rt.api.free(), api: rt.api, offer: offer}
	if r.Method != call.Method {
		return nil, refuse(http.StatusMethodNotAllowed, CodeRoute, "this route takes only %s", call.Method)
	}
	call.Target, call.page = rt.target(r.URL)
	q := &request{api: rt.api, rules: offer.Rules, choices: 1}
	err := q.read(call, r.Header, body)
	if err == nil && rt.provider == Anthropic {
		err = q.anthropicHeaders(call.Header, r.Header)
	}
	if err == nil && !call.Free {
		err = q.check(call)
	}
	if err != nil {
		return nil, err
	}
	call.Dropped = q.dropped
	return call, nil
}

// read finds the body's fields, the model and its price.
func (q *request) read(call *Call, h http.Header, body []byte) (err error) {
	if call.Method == http.MethodPost {
		if q.body, err = readBody(h, body, call.Provider); err != nil {
			return err
		}
		call.Header.Set("Content-Type", "application/json")
		if call.Provider != Google {
			call.Model = q.body.get("model").text()
		}
	}
	if q.api == tokenCounting {
		call.Body = q.body.encode()
	}
	if q.api != modelList {
		q.price, err = call.offer.price(call.Model)
	}
	return err
}

func readBody(h http.Header, body []byte, p Provider) (object, error) {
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
	return readObject(bytes.TrimSpace(body), "the request", p == Google)
}

// check goes through the body of a call that is billed, and bounds its cost.
func (q *request) check(call *Call) (err error) {
	if q.api != embeddings && q.api != embedContent && !q.price.given[output] {
		return refuse(http.StatusForbidden, CodeUnpriced, "the model %q has no output price here, so it serves only embeddings", call.Model)
	}
	switch q.api {
	case chat:
		err = q.chat()
	case responses:
		err = q.responses()
	case embeddings:
		err = q.embeddings()
	case messages:
		err = q.messages()
	case embedContent:
		err = q.embedContent(call.Model)
	default:
		err = q.generate(call.Model)
	}
	if err != nil {
		return err
	}
	if q.unknowns != nil {
		return refuseUnknown(q.unknowns)
	}
	q.freeToolChoice()
	call.request = q
	if q.cutCap {
		call.LoweredCap = q.outputCap
	}
	call.seal()
	return q.checkBound(call.MaxCost)
}
