package llmtest

import (
	"fmt"
	"slices"
	"strings"
)

// AnthropicAgentBetas is the anthropic-beta header of Anthropic's coding agent.
const AnthropicAgentBetas = "claude-code-20250219,interleaved-thinking-2025-05-14,context-management-2025-06-27," +
	"thinking-token-count-2026-05-13,advanced-tool-use-2025-11-20,effort-2025-11-24"

func filler(bytes int) string { return strings.Repeat("Do as the user asks. ", bytes/21) }

var schema = doc{"type": "object", "properties": doc{"filePath": doc{"type": "string"}}, "additionalProperties": false}

// AnthropicAgentRequest has the shape and the size of that agent's requests, some turns into a task.
func AnthropicAgentRequest(model string) string {
	cached := doc{"type": "ephemeral"}
	var tools []doc
	for i := range 20 {
		tools = append(tools, doc{"name": fmt.Sprint("Tool", i), "description": filler(3000), "input_schema": schema, "defer_loading": i > 10})
	}
	return doc{
		"model": model, "max_tokens": 32000, "stream": true, "tools": tools, "temperature": nil,
		"system":             []doc{{"type": "text", "text": filler(27000), "cache_control": cached}},
		"metadata":           doc{"user_id": `{"device_id":"d","session_id":"s"}`},
		"thinking":           doc{"type": "adaptive"},
		"output_config":      doc{"effort": "high"},
		"context_management": doc{"edits": []doc{{"type": "clear_thinking_20251015", "keep": "all"}}},
		"messages": []doc{
			{"role": "user", "content": "Fix the test."},
			{"role": "assistant", "content": []doc{
				{"type": "thinking", "thinking": "", "signature": "c2lnbg=="},
				{"type": "tool_use", "id": callID, "name": "Tool0", "input": doc{"filePath": "a.go"}},
			}},
			{"role": "user", "content": []doc{{"type": "tool_result", "tool_use_id": callID, "cache_control": cached,
				"content": []doc{{"type": "tool_reference", "tool_name": "Tool15"}}}}},
		},
	}.String()
}

// OpenAIAgentRequest is the same for OpenAI's coding agent. With inInput, the tools
// are an input item, as that agent sends them to some models, and there is no web search.
func OpenAIAgentRequest(model string, inInput bool) string {
	function := doc{"type": "function", "name": "exec_command", "description": filler(9000), "parameters": schema, "strict": false}
	patch := doc{"type": "custom", "name": "apply_patch", "format": doc{"type": "grammar", "syntax": "lark", "definition": "start: patch"}}
	request := doc{
		"model": model, "stream": true, "store": false, "instructions": filler(30000), "tool_choice": "auto", "parallel_tool_calls": true,
		"include": []string{"reasoning.encrypted_content"}, "prompt_cache_key": "session-1", "service_tier": nil,
		"client_metadata": doc{"x-codex-installation-id": "1"}, "text": doc{"verbosity": "low"},
		"reasoning": doc{"effort": "medium", "summary": "auto", "context": "all_turns"},
	}
	input := []doc{
		{"type": "message", "role": "user", "content": []doc{{"type": "input_text", "text": "Fix the test."}}},
		{"type": "reasoning", "summary": []doc{}, "content": nil, "encrypted_content": "gAAAAABo"},
		{"type": "custom_tool_call", "call_id": callID, "name": "apply_patch", "input": "*** Begin Patch"},
		{"type": "custom_tool_call_output", "call_id": callID, "output": "Done"},
	}
	if inInput {
		namespace := doc{"type": "namespace", "name": "functions", "description": "", "tools": []doc{function, patch}}
		input = slices.Insert(input, 0, doc{"type": "additional_tools", "role": "developer", "tools": []doc{namespace}})
	} else {
		request["tools"] = []doc{function, patch, {"type": "tool_search", "execution": "client", "parameters": schema}, {"type": "web_search", "external_web_access": false}}
	}
	request["input"] = input
	return request.String()
}
