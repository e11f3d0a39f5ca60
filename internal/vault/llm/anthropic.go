package llm

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"
)

const maxNesting = 4

var (
	messageFields = strings.Fields(`model messages system max_tokens stream temperature top_p top_k stop_sequences
		metadata tools tool_choice thinking output_config output_format cache_control service_tier speed inference_geo`)

	anthropicVersion = regexp.MustCompile(`^\d{4}-\d\d-\d\d$`)
	// The betas that do not change the rates.
	allowedBeta = regexp.MustCompile(`^(prompt-caching|extended-cache-ttl|interleaved-thinking|fine-grained-tool-streaming|` +
		`token-efficient-tools|structured-outputs|output-128k|computer-use|pdfs|effort)-[\d-]{8,10}$`)
	// The tools that Anthropic defines and the client runs.
	clientTool = regexp.MustCompile(`^(bash|text_editor|computer|memory)_\d{8}$`)
)

func anthropicHeaders(to, from http.Header) error {
	if version := from.Get("Anthropic-Version"); version != "" {
		if !anthropicVersion.MatchString(version) {
			return invalid("anthropic-version must be a date such as 2023-06-01")
		}
		to.Set("Anthropic-Version", version)
	}
	betas := strings.FieldsFunc(strings.Join(from.Values("Anthropic-Beta"), ","), func(r rune) bool { return r == ',' || r == ' ' })
	for _, beta := range betas {
		if !allowedBeta.MatchString(beta) {
			return unbounded("the anthropic-beta %.40q is not allowed: %s", beta, whyNew)
		}
	}
	if len(betas) > 0 {
		to.Set("Anthropic-Beta", strings.Join(betas, ","))
	}
	return nil
}

func (q *request) messages() error {
	b := &q.body
	q.tools = b.get("output_config").isSet() || b.get("output_format").isSet()
	return cmp.Or(
		b.allowOnly(messageFields),
		b.oneOf("service_tier", whyRate, "auto", "standard_only"),
		b.oneOf("speed", whyRate, "standard"),
		b.oneOf("inference_geo", whyRate, "global"),
		q.cacheControl(*b),
		eachObject(b.get("tools"), "a tool", q.anthropicTool),
		q.blocks(b.get("system"), 0),
		eachObject(b.get("messages"), "a message", func(m object) error {
			return cmp.Or(q.cacheControl(m), q.blocks(m.get("content"), 0))
		}),
		q.capOutput(b, "max_tokens", 0),
	)
}

func (q *request) anthropicTool(tool object) error {
	q.tools = true
	if kind := tool.get("type").text(); clientTool.MatchString(kind) {
		q.builtins++
	} else if tool.get("type").isSet() && kind != "custom" {
		return unbounded("a tool of type %.40q is not allowed: %s", kind, whyTool)
	}
	return q.cacheControl(tool)
}

func (q *request) cacheControl(o object) error {
	return eachObject(o.get("cache_control"), "cache_control", func(control object) error {
		if control.get("ttl").text() == "1h" {
			q.longCache = true
			if !q.price.hasCacheWrite1h {
				return unbounded("it writes to the one-hour cache, and this model's price has no cache_write_1h")
			}
		} else if !q.price.hasCacheWrite {
			return unbounded("it writes to the cache, and this model's price has no cache_write")
		}
		return control.oneOf("ttl", whyRate, "5m", "1h")
	})
}

func (q *request) blocks(content value, depth int) error {
	return eachObject(content, "a content block", func(block object) error {
		if depth > maxNesting {
			return invalid("content blocks are nested more than %d deep", maxNesting)
		}
		if err := q.cacheControl(block); err != nil {
			return err
		}
		switch kind := block.get("type").text(); kind {
		case "text", "tool_use", "thinking", "redacted_thinking":
			return nil
		case "tool_result":
			return q.blocks(block.get("content"), depth+1)
		case "image", "document", "search_result":
			// Citations add markup to every sentence.
			citations, err := readObject(block.get("citations"), "citations", false)
			q.media = q.media || citations.get("enabled").is('t')
			if kind == "search_result" {
				return cmp.Or(err, q.blocks(block.get("content"), depth+1))
			}
			return cmp.Or(err, q.source(block.get("source"), depth))
		default:
			return unbounded("content of type %.40q is not allowed: %s", kind, whyNew)
		}
	})
}

func (q *request) source(v value, depth int) error {
	source, err := readObject(v, "source", false)
	if err != nil {
		return err
	}
	switch kind := source.get("type").text(); kind {
	case "text":
		return nil
	case "content":
		return q.blocks(source.get("content"), depth+1)
	case "base64":
		q.media = true
		return nil
	default:
		return unbounded("a source of type %.40q is not allowed: %s", kind, whyStored)
	}
}
