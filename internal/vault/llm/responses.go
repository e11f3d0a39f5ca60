package llm

import (
	"cmp"
	"strings"
)

var (
	responseFields = strings.Fields(openaiFields + `input instructions max_output_tokens max_tool_calls
		include reasoning text truncation background`)
	reasoningFields = strings.Fields("effort summary generate_summary context mode")
)

func (q *request) responses() error {
	b := &q.body
	background, err := b.flag("background")
	if background {
		return b.forbid("background")
	}
	q.structured = b.get("text").isSet()
	return cmp.Or(
		err,
		q.allowOnly(*b, "", responseFields),
		q.openaiOptions(),
		q.reasoning(*b),
		q.responseItems("instructions"),
		q.responseItems("input"),
		q.capToolCalls(),
		q.capOutput(b, "max_output_tokens", 1),
	)
}

func (q *request) reasoning(parent object) error {
	return eachObject(parent.get("reasoning"), "reasoning", func(o object) error {
		return cmp.Or(q.allowOnly(o, "reasoning", reasoningFields), o.oneOf("mode", whyNew, "standard"))
	})
}

// capToolCalls comes after all tools are known, since input items can add some.
func (q *request) capToolCalls() (err error) {
	if t := &q.providerTools; t.calls > 0 {
		t.isDefault = !q.body.get("max_tool_calls").isSet()
		t.calls, err = limitTo(&q.body, "max_tool_calls", t.calls)
	}
	return err
}

func (q *request) responseItems(name string) error {
	items, changed, err := q.body.get(name).edit(func(v value) (value, error) {
		if v.is('"') {
			return v, nil
		}
		item, err := readObject(v, "an input item", false)
		if err != nil {
			return nil, err
		}
		if kind := item.get("type").text(); kind == "additional_tools" || kind == "tool_search_output" {
			return q.nestedTools(v, item, 0)
		}
		return v, q.responseItem(item)
	})
	if changed {
		q.body.set(name, items)
	}
	return err
}

func (q *request) responseItem(item object) error {
	switch kind := item.get("type").text(); kind {
	case "", "message":
		if !item.get("content").isSet() { // a bare id refers to a stored item
			return unbounded("an input item without content is not allowed: %s", whyStored+sendHistory)
		}
		return q.openaiContent(item.get("content"))
	case "function_call", "custom_tool_call", "apply_patch_call", "apply_patch_call_output", "local_shell_call",
		"local_shell_call_output", "shell_call_output", "computer_call", "tool_search_call":
		return nil
	case "shell_call":
		if !isLocal(item) {
			return refuseTool("shell", false)
		}
		return nil
	case "function_call_output", "custom_tool_call_output", "computer_call_output":
		return q.openaiContent(item.get("output"))
	case "web_search_call": // its id can bring back the results that the provider kept
		q.fillsWindow = q.fillsWindow || item.get("id").isSet()
		return nil
	case "reasoning", "compaction":
		if len(item.get("encrypted_content")) <= len("null") {
			return unbounded("a %s item without encrypted_content is not allowed: %s, and ask for reasoning.encrypted_content in include", kind, whyStored+sendHistory)
		}
		return nil
	case "configuration_update":
		if item.get("tools").isSet() {
			return unbounded("a configuration_update with tools is not allowed: %s; give them in tools or additional_tools", whyNew)
		}
		return q.reasoning(item)
	default:
		return q.otherContent(kind)
	}
}
