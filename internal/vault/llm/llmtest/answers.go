package llmtest

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const eventStream = "text/event-stream"

// A doc is a JSON object.
type doc map[string]any

func (d doc) String() string {
	text, _ := json.Marshal(d) // holds only plain values
	return string(text)
}

func (d doc) with(more doc) doc {
	d = maps.Clone(d)
	maps.Copy(d, more)
	return d
}

func data(d doc) string { return "data: " + d.String() + "\n\n" }

func named(kind string, d doc) string {
	return "event: " + kind + "\n" + data(d.with(doc{"type": kind}))
}

// reported returns the member that holds usage, unless usage is off.
func (x *exchange) reported(name string, usage doc) doc {
	if x.NoUsage {
		return nil
	}
	return doc{name: usage}
}

func (x *exchange) badKey() {
	if x.provider != llm.Google {
		x.fail(http.StatusUnauthorized, "Incorrect API key provided: "+x.key)
		return
	}
	x.plain(http.StatusBadRequest, doc{"error": doc{"code": 400, "message": "API key not valid.", "status": "INVALID_ARGUMENT",
		"details": []doc{{"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": "API_KEY_INVALID"}}}})
}

func (x *exchange) fail(status int, message string) {
	kind, state := "invalid_request_error", "INVALID_ARGUMENT"
	var details []doc
	switch {
	case status == http.StatusUnauthorized:
		kind, state = "authentication_error", "UNAUTHENTICATED"
	case status == http.StatusNotFound:
		kind, state = "not_found_error", "NOT_FOUND"
	case status == http.StatusTooManyRequests:
		kind, state = "rate_limit_error", "RESOURCE_EXHAUSTED"
		details = []doc{{"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "53s"}}
	case status >= 500:
		kind, state = "api_error", "INTERNAL"
	}
	switch x.provider {
	case llm.Anthropic:
		x.plain(status, doc{"type": "error", "error": doc{"type": kind, "message": message}, "request_id": "req_1"})
	case llm.Google:
		x.plain(status, doc{"error": doc{"code": status, "message": message, "status": state, "details": details}})
	default:
		x.plain(status, doc{"error": doc{"message": message, "type": kind, "param": nil, "code": nil}})
	}
}

func (x *exchange) noFunds() {
	if x.provider == llm.Anthropic {
		x.fail(http.StatusBadRequest, "Your credit balance is too low to access the API. Check your billing.")
		return
	}
	x.plain(http.StatusTooManyRequests, doc{"error": doc{
		"message": "You exceeded your current quota; check your billing.", "type": "insufficient_quota", "param": nil, "code": "insufficient_quota"}})
}

func (x *exchange) model(name string) doc {
	switch x.provider {
	case llm.Google:
		return doc{"name": "models/" + name}
	case llm.Anthropic:
		return doc{"id": name, "type": "model", "display_name": name, "created_at": "2026-01-01T00:00:00Z"}
	}
	return doc{"id": name, "object": "model", "created": 1, "owned_by": "test"}
}

func (x *exchange) list(models []string) {
	after := slices.Index(models, x.r.URL.Query().Get("after_id"))
	entries := []doc{}
	for _, name := range models[after+1:] {
		entries = append(entries, x.model(name))
	}
	switch {
	case x.provider == llm.Google:
		x.plain(http.StatusOK, doc{"models": entries})
	case x.provider == llm.Anthropic && len(entries) > 0:
		x.plain(http.StatusOK, doc{"data": entries, "has_more": false, "first_id": entries[0]["id"], "last_id": entries[len(entries)-1]["id"]})
	default:
		x.plain(http.StatusOK, doc{"object": "list", "data": entries})
	}
}
