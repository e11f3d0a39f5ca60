package llmtest

import (
	"bytes"
	"cmp"
	"net/http"
	"slices"
	"strings"
)

// The call that the model makes of Behavior.CallTool.
const (
	callID    = "call_1"
	arguments = `{"city":"Oslo"}`
)

var parsedArguments = doc{"city": "Oslo"}

func (x *exchange) infer() {
	path := x.r.URL.Path
	_, method, _ := strings.Cut(path, ":")
	switch cmp.Or(method, path) {
	case "/v1/chat/completions":
		x.chat()
	case "/v1/responses":
		x.responses()
	case "/v1/embeddings":
		x.embeddings()
	case "/v1/messages":
		x.messages()
	case "generateContent", "streamGenerateContent":
		x.generate(method == "streamGenerateContent")
	case "embedContent": // which reports no usage
		x.plain(http.StatusOK, doc{"embedding": doc{"values": embedding}})
	case "batchEmbedContents":
		x.plain(http.StatusOK, doc{"embeddings": []doc{{"values": embedding}}})
	case "/v1/responses/input_tokens":
		x.plain(http.StatusOK, doc{"object": "response.input_tokens", "input_tokens": x.usage.Input})
	case "/v1/messages/count_tokens":
		x.plain(http.StatusOK, doc{"input_tokens": x.usage.Input})
	case "countTokens":
		x.plain(http.StatusOK, doc{"totalTokens": x.usage.Input})
	default:
		x.fail(http.StatusNotFound, "no such route")
	}
}

// callsTool reports whether the model calls the tool, which it does until the request has a result.
func (x *exchange) callsTool() bool {
	return x.CallTool != "" && bytes.Contains(x.body, []byte(`"`+x.CallTool+`"`)) &&
		!slices.ContainsFunc([]string{`"tool_call_id"`, `"function_call_output"`, `"tool_result"`, `"functionResponse"`}, func(mark string) bool {
			return bytes.Contains(x.body, []byte(mark))
		})
}

var embedding = []float64{0.25, -0.5}

func (x *exchange) embeddings() {
	entry := doc{"object": "embedding", "index": 0, "embedding": embedding}
	if x.request.Encoding == "base64" { // which the JavaScript client asks for
		entry["embedding"] = "AACAPgAAAL8="
	}
	x.plain(http.StatusOK, doc{"object": "list", "model": x.request.Model, "data": []doc{entry}}.with(
		x.reported("usage", doc{"prompt_tokens": x.usage.Input, "total_tokens": x.usage.Input})))
}

func (x *exchange) openaiUsage(in, out string) doc {
	u := x.usage
	input, output := u.Input+u.CacheRead+u.CacheWrite+u.LongCacheWrite, u.Output+u.Reasoning
	return x.reported("usage", doc{in: input, out: output, "total_tokens": input + output,
		in + "_details": doc{"cached_tokens": u.CacheRead, "cache_write_tokens": u.CacheWrite + u.LongCacheWrite,
			"cache_write_tokens_details": doc{"ttl_30m_tokens": u.CacheWrite, "ttl_12h_tokens": u.LongCacheWrite}},
		out + "_details": doc{"reasoning_tokens": u.Reasoning}})
}

func (x *exchange) openaiTier() string {
	return cmp.Or(x.Tier, strings.TrimPrefix(x.request.Tier, "auto"), "default")
}

func (x *exchange) chat() {
	usage := x.openaiUsage("prompt_tokens", "completion_tokens")
	base := doc{"id": "chatcmpl-1", "object": "chat.completion", "created": 1, "model": x.request.Model, "service_tier": x.openaiTier()}
	reply, finish := doc{"role": "assistant", "content": x.Text}, "stop"
	if x.callsTool() {
		call := doc{"index": 0, "id": callID, "type": "function", "function": doc{"name": x.CallTool, "arguments": arguments}}
		reply, finish = doc{"role": "assistant", "content": nil, "tool_calls": []doc{call}}, "tool_calls"
	}
	if !x.request.Stream {
		if x.request.Options != nil {
			x.fail(http.StatusBadRequest, "stream_options is only allowed when stream is true")
			return
		}
		x.plain(http.StatusOK, base.with(usage).with(doc{"choices": []doc{{"index": 0, "message": reply, "finish_reason": finish}}}))
		return
	}
	base["object"] = "chat.completion.chunk"
	asked := x.request.Options != nil && x.request.Options.IncludeUsage
	if asked {
		base["usage"] = nil
	}
	events := []string{
		data(base.with(doc{"choices": []doc{{"index": 0, "delta": reply}}})),
		data(base.with(doc{"choices": []doc{{"index": 0, "delta": doc{}, "finish_reason": finish}}})),
	}
	if asked && !x.NoUsage {
		events = append(events, data(base.with(usage).with(doc{"choices": []doc{}})))
	}
	x.stream(eventStream, append(events, "data: [DONE]\n\n")...)
}

func (x *exchange) responses() {
	var output []doc
	for range x.usage.Searches {
		output = append(output, doc{"id": "ws_1", "type": "web_search_call", "status": "completed", "action": doc{"type": "search", "query": "q"}})
	}
	text := doc{"type": "output_text", "text": x.Text, "annotations": []doc{}}
	last := doc{"id": "msg_1", "type": "message", "role": "assistant", "status": "completed", "content": []doc{text}}
	if x.callsTool() {
		last = doc{"id": "fc_1", "type": "function_call", "call_id": callID, "name": x.CallTool, "arguments": arguments, "status": "completed"}
	}
	output = append(output, last)
	started := doc{"id": "resp_1", "object": "response", "created_at": 1, "model": x.request.Model,
		"status": "in_progress", "output": []doc{}, "usage": nil}
	done := started.with(x.openaiUsage("input_tokens", "output_tokens")).with(doc{"status": "completed", "output": output, "service_tier": x.openaiTier()})
	if !x.request.Stream {
		x.plain(http.StatusOK, done)
		return
	}
	var events []string
	add := func(kind string, d doc) {
		events = append(events, named(kind, d.with(doc{"sequence_number": len(events)})))
	}
	add("response.created", doc{"response": started})
	for i, item := range output {
		if item["type"] == "message" {
			at := doc{"item_id": "msg_1", "output_index": i, "content_index": 0}
			add("response.output_item.added", doc{"output_index": i, "item": item.with(doc{"content": []doc{}})})
			add("response.content_part.added", at.with(doc{"part": text.with(doc{"text": ""})}))
			add("response.output_text.delta", at.with(doc{"delta": x.Text}))
		} else {
			add("response.output_item.added", doc{"output_index": i, "item": item})
		}
		add("response.output_item.done", doc{"output_index": i, "item": item})
	}
	add("response.completed", doc{"response": done})
	x.stream(eventStream, events...)
}

func (x *exchange) messages() {
	if x.request.MaxTokens == nil || x.r.Header.Get("Anthropic-Version") == "" {
		x.fail(http.StatusBadRequest, "max_tokens and anthropic-version are required")
		return
	}
	u := x.usage
	input := doc{"input_tokens": u.Input, "cache_read_input_tokens": u.CacheRead, "cache_creation_input_tokens": u.CacheWrite + u.LongCacheWrite,
		"cache_creation": doc{"ephemeral_5m_input_tokens": u.CacheWrite, "ephemeral_1h_input_tokens": u.LongCacheWrite},
		"output_tokens":  1, "service_tier": "standard", "speed": cmp.Or(x.Tier, x.request.Speed, "standard")}
	output := doc{"output_tokens": u.Output + u.Reasoning, "output_tokens_details": doc{"thinking_tokens": u.Reasoning},
		"server_tool_use": doc{"web_search_requests": u.Searches, "web_fetch_requests": 0}}
	block, stop := doc{"type": "text", "text": x.Text}, "end_turn"
	empty, delta := doc{"text": ""}, doc{"type": "text_delta", "text": x.Text}
	if x.callsTool() {
		block, stop = doc{"type": "tool_use", "id": callID, "name": x.CallTool, "input": parsedArguments}, "tool_use"
		empty, delta = doc{"input": doc{}}, doc{"type": "input_json_delta", "partial_json": arguments}
	}
	base := doc{"id": "msg_1", "type": "message", "role": "assistant", "model": x.request.Model, "content": []doc{}}
	if !x.request.Stream {
		x.plain(http.StatusOK, base.with(x.reported("usage", input.with(output))).with(doc{"content": []doc{block}, "stop_reason": stop}))
		return
	}
	x.stream(eventStream,
		named("message_start", doc{"message": base.with(x.reported("usage", input))}),
		named("content_block_start", doc{"index": 0, "content_block": block.with(empty)}),
		named("ping", doc{}),
		named("content_block_delta", doc{"index": 0, "delta": delta}),
		named("content_block_stop", doc{"index": 0}),
		named("message_delta", doc{"delta": doc{"stop_reason": stop}}.with(x.reported("usage", output.with(doc{"input_tokens": nil})))),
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
	part := doc{"text": x.Text}
	if x.callsTool() {
		part = doc{"functionCall": doc{"name": x.CallTool, "args": parsedArguments}, "thoughtSignature": "c2lnbg=="}
	}
	chunk := func(part, more, usage doc) doc {
		candidate := doc{"index": 0, "content": doc{"role": "model", "parts": []doc{part}}}
		return doc{"candidates": []doc{candidate.with(more)}}.with(x.reported("usageMetadata", usage))
	}
	stop := doc{"finishReason": "STOP"}
	first, last := chunk(part, nil, early), chunk(doc{"text": ""}, stop, usage)
	switch {
	case !stream:
		x.plain(http.StatusOK, chunk(part, stop, usage))
	case x.r.URL.Query().Get("alt") == "sse":
		x.stream(eventStream, "data: "+first.String()+"\r\n\r\n", "data: "+last.String()+"\r\n\r\n")
	default:
		x.stream("application/json", "["+first.String(), ",\r\n"+last.String()+"]")
	}
}
