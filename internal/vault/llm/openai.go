package llm

import (
	"cmp"
	"strings"
)

const openaiFields = ` model stream stream_options temperature top_p top_logprobs tools tool_choice
	parallel_tool_calls metadata store user safety_identifier service_tier
	prompt_cache_key prompt_cache_retention prompt_cache_options `

var (
	chatFields = strings.Fields(openaiFields + `messages max_tokens max_completion_tokens n stop seed
		frequency_penalty presence_penalty logit_bias logprobs response_format reasoning_effort verbosity
		functions function_call modalities top_k min_p repetition_penalty`)
	responseFields = strings.Fields(openaiFields + `input instructions max_output_tokens max_tool_calls
		include reasoning text truncation background`)
	reasoningFields = strings.Fields("effort summary generate_summary")
	streamFields    = strings.Fields("include_usage include_obfuscation continuous_usage_stats")
	embeddingFields = strings.Fields("model input dimensions encoding_format user")
)

func (q *request) chat() error {
	b := &q.body
	q.tools = b.get("functions").isSet() || b.get("response_format").isSet()
	if err := b.allowOnly(chatFields); err != nil {
		return err
	}
	return cmp.Or(
		b.oneOf("modalities", whyMedia, "text"),
		q.openaiOptions(),
		eachObject(b.get("messages"), "a message", func(m object) error {
			return cmp.Or(m.forbid("audio"), q.openaiContent(m.get("content")))
		}),
		q.chatCap(),
		q.multiplyOutput(*b, "n"),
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
	if err := cmp.Or(err, options.allowOnly(streamFields)); err != nil {
		return err
	}
	options.set("include_usage", value("true"))
	q.body.set("stream_options", options.encode())
	return nil
}

func (q *request) responses() error {
	b := &q.body
	background, err := b.flag("background")
	if background {
		return unbounded("background is not allowed: a detached response reports no usage")
	}
	q.tools = b.get("text").isSet()
	return cmp.Or(
		err,
		b.allowOnly(responseFields),
		q.openaiOptions(),
		eachObject(b.get("reasoning"), "reasoning", func(o object) error { return o.allowOnly(reasoningFields) }),
		eachObject(b.get("instructions"), "instructions", q.responseItem),
		eachObject(b.get("input"), "an input item", q.responseItem),
		q.capOutput(b, "max_output_tokens", 1),
	)
}

func (q *request) embeddings() error {
	noObject := func(v value) error {
		if v.is('{') || v.is('[') {
			return invalid("input must be text or token numbers")
		}
		return nil
	}
	return cmp.Or(q.body.allowOnly(embeddingFields), q.body.get("input").each(func(v value) error { return v.each(noObject) }))
}

func (q *request) openaiOptions() error {
	return cmp.Or(
		q.body.oneOf("service_tier", whyRate, "auto", "default", "flex"),
		eachObject(q.body.get("tools"), "a tool", func(tool object) error {
			q.tools = true
			if kind := tool.get("type").text(); kind != "function" && kind != "custom" {
				return unbounded("a tool of type %.40q is not allowed: %s", kind, whyTool)
			}
			return nil
		}),
	)
}

func (q *request) responseItem(item object) error {
	switch kind := item.get("type").text(); kind {
	case "", "message":
		if !item.get("content").isSet() { // a bare id refers to a stored item
			return unbounded("an input item without content is not allowed: %s", whyStored)
		}
		return q.openaiContent(item.get("content"))
	case "function_call", "custom_tool_call":
		return nil
	case "function_call_output", "custom_tool_call_output":
		return q.openaiContent(item.get("output"))
	case "reasoning":
		if len(item.get("encrypted_content")) <= len("null") {
			return unbounded("a reasoning item without encrypted_content is not allowed: %s", whyStored)
		}
		return nil
	case "item_reference":
		return unbounded("item_reference is not allowed: %s", whyStored)
	default:
		return unbounded("an input item of type %.40q is not allowed: %s", kind, whyNew)
	}
}

func (q *request) openaiContent(content value) error {
	return eachObject(content, "a content part", func(part object) error {
		switch kind := part.get("type").text(); kind {
		case "text", "input_text", "output_text", "refusal":
			if part.get("image_url").isSet() {
				return invalid("a text part cannot have an image_url")
			}
			return nil
		case "image_url", "input_image":
			return cmp.Or(part.forbid("file_id"), q.openaiImage(part.get("image_url")))
		case "file", "input_file":
			q.media = true
			file, err := readObject(part.get("file"), "file", false)
			return cmp.Or(err, inlineFile(part), inlineFile(file))
		case "input_audio":
			return unbounded("input_audio is not allowed: %s", whyMedia)
		default:
			return unbounded("content of type %.40q is not allowed: %s", kind, whyNew)
		}
	})
}

func inlineFile(file object) error {
	if data := lowerPrefix(file.get("file_data")); strings.Contains(data, "://") {
		return unbounded("a file URL is not allowed: %s", whyStored)
	} else if strings.HasPrefix(data, "data:audio") || strings.HasPrefix(data, "data:video") {
		return unbounded("this file is not allowed: %s", whyMedia)
	}
	return file.forbid("file_id", "file_url")
}

func (q *request) openaiImage(url value) error {
	if url.is('{') {
		image, err := readObject(url, "image_url", false)
		if err != nil {
			return err
		}
		url = image.get("url")
	}
	if !strings.HasPrefix(lowerPrefix(url), "data:image/") {
		return unbounded("an image that is not a data:image/ URL is not allowed: %s", whyStored)
	}
	q.media = true
	return nil
}

// lowerPrefix returns the start of a string, in lower case.
func lowerPrefix(v value) string {
	text := v.text()
	return strings.ToLower(text[:min(len(text), 32)])
}
