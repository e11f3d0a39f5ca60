package llm

import (
	"cmp"
	"strings"
)

const openaiFields = ` model stream stream_options temperature top_p top_logprobs tools tool_choice
	parallel_tool_calls metadata client_metadata store user safety_identifier service_tier
	prompt_cache_key prompt_cache_retention prompt_cache_options `

var (
	chatFields = strings.Fields(openaiFields + `messages max_tokens max_completion_tokens n stop seed
		frequency_penalty presence_penalty logit_bias logprobs response_format reasoning_effort verbosity
		functions function_call modalities top_k min_p repetition_penalty`)
	streamFields    = strings.Fields("include_usage include_obfuscation continuous_usage_stats")
	embeddingFields = strings.Fields("model input dimensions encoding_format user")
)

func (q *request) chat() error {
	b := &q.body
	q.structured = b.get("functions").isSet() || b.get("response_format").isSet()
	return cmp.Or(
		q.allowOnly(*b, "", chatFields),
		b.oneOf("modalities", whyMedia, "text"),
		q.openaiOptions(),
		eachObject(b.get("messages"), "a message", func(m object) error {
			return cmp.Or(m.forbid("audio"), q.openaiContent(m.get("content")))
		}),
		q.chatCap(),
		q.readChoices(*b, "n"),
		q.forceUsage(),
	)
}

func (q *request) chatCap() error {
	const current, legacy = "max_completion_tokens", "max_tokens"
	b := &q.body
	if q.price.legacyMaxTokens && !b.get(legacy).isSet() && b.get(current).isSet() {
		b.set(legacy, b.get(current))
	}
	if q.price.legacyMaxTokens || b.get(legacy).isSet() {
		if err := q.capOutput(b, legacy, 1); err != nil || !b.get(current).isSet() {
			return err
		}
	}
	return q.capOutput(b, current, 1)
}

// forceUsage asks for the usage chunk of a chat stream.
func (q *request) forceUsage() error {
	stream, err := q.body.flag("stream")
	if !stream {
		return err
	}
	options, err := readObject(q.body.get("stream_options"), "stream_options", false)
	if err := cmp.Or(err, q.allowOnly(options, "stream_options", streamFields)); err != nil {
		return err
	}
	q.hidesUsage = !options.get("include_usage").is('t')
	options.set("include_usage", value("true"))
	q.body.set("stream_options", options.encode())
	return nil
}

func (q *request) embeddings() error {
	noObject := func(v value) error {
		if v.is('{') || v.is('[') {
			return invalid("input must be text or token numbers")
		}
		return nil
	}
	return cmp.Or(q.allowOnly(q.body, "", embeddingFields), q.body.get("input").each(func(v value) error { return v.each(noObject) }))
}

func (q *request) openaiOptions() error {
	var needTools []string // the Responses API takes these with no tools, and its input can have some
	if q.api == chat {
		needTools = []string{"tool_choice", "parallel_tool_calls"}
	}
	return cmp.Or(
		q.chooseTier("service_tier", "auto", "default"),
		eachObject(q.body.get("prompt_cache_options"), "prompt_cache_options", q.openaiCache),
		q.editTools(func(tool value) (value, error) { return q.openaiTool(tool, 0) }, needTools...),
	)
}

func (q *request) openaiCache(options object) error {
	if options.get("ttl").text() == "12h" {
		return q.writesTo(cacheWrite12h, "the 12-hour cache")
	}
	return options.oneOf("ttl", whyRate, "30m")
}

// openaiTool returns the tool to send, or nil if it is dropped.
func (q *request) openaiTool(v value, depth int) (value, error) {
	tool, err := readObject(v, "a tool", false)
	if err != nil {
		return nil, err
	}
	kind := tool.get("type").text()
	if q.drops(Tool, kind) {
		return nil, nil
	}
	q.structured = true
	switch {
	case kind == "function", kind == "custom":
		return v, nil
	case kind == "namespace":
		return q.nestedTools(v, tool, depth+1)
	case kind == "apply_patch", kind == "local_shell", kind == "computer", kind == "computer_use_preview",
		kind == "shell" && isLocal(tool), kind == "tool_search" && tool.get("execution").text() == "client":
		q.overhead += builtinOverhead
		return v, nil
	}
	price, sold, err := q.otherTool(kind)
	if t := &q.providerTools; sold { // one limit holds for all of them
		t.calls = min(cmp.Or(t.calls, maxToolCalls), price.maxCalls)
	}
	return v, err
}

// isLocal reports whether a shell, or a call of one, runs on the client's machine.
func isLocal(shell object) bool {
	environment, err := readObject(shell.get("environment"), "environment", false)
	return err == nil && (environment == nil || environment.get("type").text() == "local")
}

// nestedTools checks the tools in o, which was read from v, and returns v without those that are dropped.
func (q *request) nestedTools(v value, o object, depth int) (value, error) {
	if depth > maxNesting {
		return nil, invalid("tools are nested more than %d deep", maxNesting)
	}
	tools, changed, err := o.get("tools").edit(func(tool value) (value, error) { return q.openaiTool(tool, depth) })
	if !changed {
		return v, err
	}
	o.set("tools", tools)
	return o.encode(), nil
}

func (q *request) openaiContent(content value) error {
	return eachObject(content, "a content part", func(part object) error {
		if err := eachObject(part.get("prompt_cache_breakpoint"), "prompt_cache_breakpoint", q.openaiCache); err != nil {
			return err
		}
		switch kind := part.get("type").text(); kind {
		case "text", "input_text", "output_text", "refusal":
			if part.get("image_url").isSet() {
				return invalid("a text part cannot have an image_url")
			}
			return nil
		case "image_url", "input_image", "computer_screenshot":
			return cmp.Or(part.forbid("file_id"), q.openaiImage(part.get("image_url")))
		case "file", "input_file":
			q.fillsWindow = true
			file, err := readObject(part.get("file"), "file", false)
			return cmp.Or(err, inlineFile(part), inlineFile(file))
		default:
			return q.otherContent(kind)
		}
	})
}

func inlineFile(file object) error {
	if data := lowerPrefix(file.get("file_data").text()); strings.Contains(data, "://") {
		return unbounded("a file URL is not allowed: %s", whyStored)
	} else if strings.HasPrefix(data, "data:audio") || strings.HasPrefix(data, "data:video") {
		return unbounded("this file is not allowed: %s", whyMedia)
	}
	return file.forbid("file_id", "file_url")
}

func (q *request) openaiImage(v value) error {
	if v.is('{') {
		image, err := readObject(v, "image_url", false)
		if err != nil {
			return err
		}
		v = image.get("url")
	}
	url := v.text()
	if !strings.HasPrefix(lowerPrefix(url), "data:image/") {
		return unbounded("an image that is not a data:image/ URL is not allowed: %s", whyStored)
	}
	if header, data, _ := strings.Cut(url, ","); strings.HasSuffix(header, ";base64") {
		q.image(data)
	} else {
		q.fillsWindow = true
	}
	return nil
}

// lowerPrefix returns the start of a text, in lower case.
func lowerPrefix(text string) string { return strings.ToLower(text[:min(len(text), 32)]) }
