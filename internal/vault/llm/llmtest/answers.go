package llmtest

import (
	"encoding/json"
	"maps"
	"net/http"
	"strings"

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

func (x *exchange) list(models []string) {
	entries := []doc{}
	for _, name := range models {
		switch x.provider {
		case llm.Google:
			entries = append(entries, doc{"name": "models/" + name})
		case llm.Anthropic:
			entries = append(entries, doc{"id": name, "type": "model", "display_name": name, "created_at": "2026-01-01T00:00:00Z"})
		default:
			entries = append(entries, doc{"id": name, "object": "model", "created": 1, "owned_by": "test"})
		}
	}
	if x.provider == llm.Google {
		x.plain(http.StatusOK, doc{"models": entries})
	} else {
		x.plain(http.StatusOK, doc{"object": "list", "data": entries, "has_more": false})
	}
}

func (x *exchange) infer() {
	switch path := x.r.URL.Path; {
	case path == "/v1/chat/completions":
		x.chat()
	case path == "/v1/responses":
		x.responses()
	case path == "/v1/embeddings":
		x.plain(http.StatusOK, doc{"object": "list", "model": x.request.Model,
			"data": []doc{{"object": "embedding", "index": 0, "embedding": []float64{0.25, -0.5}}},
		}.with(x.reported("usage", doc{"prompt_tokens": x.usage.Input, "total_tokens": x.usage.Input})))
	case path == "/v1/messages":
		x.messages()
	case strings.HasSuffix(path, ":generateContent"), strings.HasSuffix(path, ":streamGenerateContent"):
		x.generate(strings.HasSuffix(path, ":streamGenerateContent"))
	default:
		x.fail(http.StatusNotFound, "no such route")
	}
}

func (x *exchange) openaiUsage(in, out string) doc {
	u := x.usage
	input, output := u.Input+u.CacheRead+u.CacheWrite, u.Output+u.Reasoning
	return x.reported("usage", doc{in: input, out: output, "total_tokens": input + output,
		in + "_details":  doc{"cached_tokens": u.CacheRead, "cache_write_tokens": u.CacheWrite},
		out + "_details": doc{"reasoning_tokens": u.Reasoning}})
}

func (x *exchange) chat() {
	usage := x.openaiUsage("prompt_tokens", "completion_tokens")
	base := doc{"id": "chatcmpl-1", "object": "chat.completion", "created": 1, "model": x.request.Model}
	reply := doc{"role": "assistant", "content": x.Text}
	if !x.request.Stream {
		if x.request.Options != nil {
			x.fail(http.StatusBadRequest, "stream_options is only allowed when stream is true")
			return
		}
		x.plain(http.StatusOK, base.with(usage).with(doc{"choices": []doc{{"index": 0, "message": reply, "finish_reason": "stop"}}}))
		return
	}
	base = base.with(doc{"object": "chat.completion.chunk", "usage": nil})
	events := []string{
		data(base.with(doc{"choices": []doc{{"index": 0, "delta": reply}}})),
		data(base.with(doc{"choices": []doc{{"index": 0, "delta": doc{}, "finish_reason": "stop"}}})),
	}
	if x.request.Options != nil && x.request.Options.IncludeUsage && !x.NoUsage {
		events = append(events, data(base.with(usage).with(doc{"choices": []doc{}})))
	}
	x.stream(eventStream, append(events, "data: [DONE]\n\n")...)
}

func (x *exchange) responses() {
	started := doc{"id": "resp_1", "object": "response", "created_at": 1, "model": x.request.Model,
		"status": "in_progress", "output": []doc{}, "usage": nil}
	done := started.with(x.openaiUsage("input_tokens", "output_tokens")).with(doc{"status": "completed", "output": []doc{{
		"id": "msg_1", "type": "message", "role": "assistant", "status": "completed",
		"content": []doc{{"type": "output_text", "text": x.Text, "annotations": []doc{}}}}}})
	if !x.request.Stream {
		x.plain(http.StatusOK, done)
		return
	}
	x.stream(eventStream,
		named("response.created", doc{"sequence_number": 0, "response": started}),
		named("response.output_text.delta", doc{"sequence_number": 1, "item_id": "msg_1", "output_index": 0, "content_index": 0, "delta": x.Text}),
		named("response.completed", doc{"sequence_number": 2, "response": done}))
}

func (x *exchange) messages() {
	if x.request.MaxTokens == nil || x.r.Header.Get("Anthropic-Version") == "" {
		x.fail(http.StatusBadRequest, "max_tokens and anthropic-version are required")
		return
	}
	u := x.usage
	input := doc{"input_tokens": u.Input, "cache_read_input_tokens": u.CacheRead, "cache_creation_input_tokens": u.CacheWrite, "output_tokens": 1}
	output := doc{"output_tokens": u.Output + u.Reasoning, "output_tokens_details": doc{"thinking_tokens": u.Reasoning}}
	base := doc{"id": "msg_1", "type": "message", "role": "assistant", "model": x.request.Model, "content": []doc{}}
	if !x.request.Stream {
		x.plain(http.StatusOK, base.with(x.reported("usage", input.with(output))).with(
			doc{"content": []doc{{"type": "text", "text": x.Text}}, "stop_reason": "end_turn"}))
		return
	}
	x.stream(eventStream,
		named("message_start", doc{"message": base.with(x.reported("usage", input))}),
		named("content_block_start", doc{"index": 0, "content_block": doc{"type": "text", "text": ""}}),
		named("ping", doc{}),
		named("content_block_delta", doc{"index": 0, "delta": doc{"type": "text_delta", "text": x.Text}}),
		named("content_block_stop", doc{"index": 0}),
		named("message_delta", doc{"delta": doc{"stop_reason": "end_turn"}}.with(x.reported("usage", output.with(doc{"input_tokens": nil})))),
		named("message_stop", doc{}))
}

func (x *exchange) generate(stream bool) {
	u := x.usage
	prompt := u.Input + u.CacheRead
	early := doc{"promptTokenCount": prompt, "totalTokenCount": prompt}
	usage := early.with(doc{"totalTokenCount": prompt + u.Output + u.Reasoning})
	for name, n := range map[string]int{"cachedContentTokenCount": u.CacheRead, "candidatesTokenCount": u.Output, "thoughtsTokenCount": u.Reasoning} {
		if n > 0 {
			usage[name] = n
		}
	}
	chunk := func(text string, more, usage doc) doc {
		candidate := doc{"index": 0, "content": doc{"role": "model", "parts": []doc{{"text": text}}}}
		return doc{"candidates": []doc{candidate.with(more)}}.with(x.reported("usageMetadata", usage))
	}
	stop := doc{"finishReason": "STOP"}
	first, last := chunk(x.Text, nil, early), chunk("", stop, usage)
	switch {
	case !stream:
		x.plain(http.StatusOK, chunk(x.Text, stop, usage))
	case x.r.URL.Query().Get("alt") == "sse":
		x.stream(eventStream, "data: "+first.String()+"\r\n\r\n", "data: "+last.String()+"\r\n\r\n")
	default:
		x.stream("application/json", "["+first.String(), ",\r\n"+last.String()+"]")
	}
}
