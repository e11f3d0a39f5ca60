package llm

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

const maxNesting = 4

var (
	messageFields = strings.Fields(`model messages system max_tokens stream temperature top_p top_k stop_sequences
		metadata tools tool_choice thinking output_config output_format cache_control service_tier speed inference_geo
		context_management diagnostics server_timeout_minutes`)

	// knownBetas change no rate, or only through a field or a tool that is checked.
	knownBetas = strings.Fields(`prompt-caching prompt-caching-scope extended-cache-ttl cache-diagnosis pdfs token-counting
		interleaved-thinking adaptive-thinking redact-thinking dev-full-thinking thinking-token-count
		thinking-display-updates thinking-display-titles thinking-binding-controls effort task-budgets
		output-128k output-300k structured-outputs model-context-window-exceeded context-management claude-code
		fine-grained-tool-streaming token-efficient-tools advanced-tool-use tool-search-tool tool-examples inline-tools
		mid-conversation-system mid-conversation-system-clear-at mid-conversation-tool-changes mid-conversation-output-config
		computer-use web-search web-fetch code-execution advisor-tool mcp-client files-api skills
		fast-mode compact message-threads resumption server-side-fallback`)
	// Anthropic defines these tools and sets of tools, and the client runs them.
	clientTools    = strings.Fields("bash text_editor computer memory wait")
	clientToolsets = strings.Fields("computer_toolset browser_toolset")

	anthropicVersion = regexp.MustCompile(`^\d{4}-\d\d-\d\d$`)
)

func (q *request) anthropicHeaders(to, from http.Header) error {
	if version := from.Get("Anthropic-Version"); version != "" {
		if !anthropicVersion.MatchString(version) {
			return invalid("anthropic-version must be a date such as 2023-06-01")
		}
		to.Set("Anthropic-Version", version)
	}
	betas := strings.FieldsFunc(strings.Join(from.Values("Anthropic-Beta"), ","), func(r rune) bool { return r == ',' || r == ' ' })
	betas = slices.DeleteFunc(betas, func(beta string) bool { return q.drops(Beta, beta) })
	for _, beta := range betas {
		name := family(beta)
		if name == "context-1m" && q.price.maxInput > 0 {
			q.price.maxInput = max(q.price.maxInput, 1_000_000)
		}
		if slices.Contains(knownBetas, name) || name == "context-1m" && q.price.standard.long != nil {
			continue
		}
		if err := q.unknown(Beta, beta); err != nil { // a free call is not refused for it
			return err
		}
	}
	if len(betas) > 0 {
		to.Set("Anthropic-Beta", strings.Join(betas, ","))
	}
	return nil
}

func (q *request) messages() error {
	b := &q.body
	q.structured = b.get("output_config").isSet() || b.get("output_format").isSet()
	return cmp.Or(
		b.forbid("thread"), // first, since the client can go on without one
		q.allowOnly(*b, "", messageFields),
		b.oneOf("service_tier", whyRate, "auto", "standard_only"),
		q.chooseTier("speed", "standard"),
		b.oneOf("inference_geo", whyRate, "global"),
		eachObject(b.get("context_management"), "context_management", q.contextManagement),
		q.cacheControl(*b),
		q.editTools(q.anthropicTool, "tool_choice"),
		q.blocks(b.get("system"), 0),
		eachObject(b.get("messages"), "a message", func(m object) error {
			return cmp.Or(q.cacheControl(m), q.blocks(m.get("content"), 0))
		}),
		q.capOutput(b, "max_tokens", 0),
		q.capThinking(),
	)
}

// capThinking keeps the budget for thinking below a cap that the vault has cut, as Anthropic requires.
func (q *request) capThinking() error {
	if !q.cutCap {
		return nil
	}
	thinking, err := readObject(q.body.get("thinking"), "thinking", false)
	if err != nil || !thinking.get("budget_tokens").isSet() {
		return err
	}
	_, err = limitTo(&thinking, "budget_tokens", q.outputCap-1)
	q.body.set("thinking", thinking.encode())
	return err
}

// contextManagement passes the edits that only clear parts of the prompt.
func (q *request) contextManagement(o object) error {
	return cmp.Or(q.allowOnly(o, "context_management", []string{"edits"}), eachObject(o.get("edits"), "an edit", func(edit object) error {
		if kind := edit.get("type").text(); !strings.HasPrefix(kind, "clear_") {
			return unbounded("a context_management edit of type %.40q is not allowed: %s", kind, whyCompaction)
		}
		return nil
	}))
}

// anthropicTool returns the tool to send, or nil if it is dropped.
func (q *request) anthropicTool(v value) (value, error) {
	tool, err := readObject(v, "a tool", false)
	if err != nil {
		return nil, err
	}
	kind := "custom"
	if tool.get("type").isSet() {
		kind = tool.get("type").text()
	}
	if q.drops(Tool, kind) {
		return nil, nil
	}
	q.structured = true
	if err := q.cacheControl(tool); err != nil {
		return nil, err
	}
	before := q.overhead
	defer func() { q.noteToolSize(tool.get("name").text(), int64(len(v))+q.overhead-before) }()
	switch name := family(kind); {
	case kind == "custom":
		return v, nil
	case slices.Contains(clientTools, name):
		q.overhead += builtinOverhead
		return v, nil
	case slices.Contains(clientToolsets, name):
		q.overhead += toolsetOverhead
		return v, nil
	}
	price, sold, err := q.otherTool(kind)
	if !sold {
		return v, err
	}
	calls, err := limitTo(&tool, "max_uses", price.maxCalls)
	q.providerTools.calls += calls
	return tool.encode(), err
}

func (q *request) noteToolSize(name string, size int64) {
	if q.toolSizes == nil {
		q.toolSizes = map[string]int64{}
	}
	q.toolSizes[name] = max(q.toolSizes[name], size)
}

func (q *request) cacheControl(o object) error {
	return eachObject(o.get("cache_control"), "cache_control", func(control object) error {
		if control.get("ttl").text() == "1h" {
			return q.writesTo(cacheWrite1h, "the one-hour cache")
		}
		return cmp.Or(q.writesTo(cacheWrite, "the cache"), control.oneOf("ttl", whyRate, "5m", "1h"))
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
		case "text", "tool_use", "thinking", "redacted_thinking", "browser_state", "tool_removal",
			"server_tool_use", "web_search_tool_result", "web_fetch_tool_result_error":
			return nil
		case "tool_result", "web_fetch_tool_result", "web_fetch_result":
			return q.blocks(block.get("content"), depth+1)
		case "tool_reference": // the provider puts the tool's definition in its place
			q.added += cmp.Or(q.toolSizes[cmp.Or(block.get("tool_name").text(), block.get("name").text())], toolsetOverhead)
			return nil
		case "tool_addition":
			return q.blocks(block.get("tool"), depth+1)
		case "tool_definition":
			return q.addedTool(block.get("definition"))
		case "image", "document", "search_result":
			// Citations add markup to every sentence.
			citations, err := readObject(block.get("citations"), "citations", false)
			q.fillsWindow = q.fillsWindow || citations.get("enabled").is('t')
			if kind == "search_result" {
				return cmp.Or(err, q.blocks(block.get("content"), depth+1))
			}
			return cmp.Or(err, q.source(block.get("source"), kind, depth))
		default:
			return q.otherContent(kind)
		}
	})
}

// addedTool checks a tool that is defined within a message, where the vault changes nothing.
func (q *request) addedTool(definition value) error {
	sent, err := q.anthropicTool(definition)
	if err == nil && string(sent) != string(definition) {
		return unbounded("a tool_addition can only define a tool that the client runs; give the others in tools")
	}
	return err
}

func (q *request) source(v value, blockKind string, depth int) error {
	source, err := readObject(v, "source", false)
	if err != nil {
		return err
	}
	switch kind := source.get("type").text(); {
	case kind == "text":
	case kind == "content":
		return q.blocks(source.get("content"), depth+1)
	case kind == "base64" && blockKind == "image":
		q.image(source.get("data").text())
	case kind == "base64":
		q.fillsWindow = true
	default:
		return unbounded("a source of type %.40q is not allowed: %s", kind, whyStored)
	}
	return nil
}
