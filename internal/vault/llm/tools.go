package llm

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

const (
	defaultToolCalls = 5
	maxToolCalls     = 100
	// anthropicPasses covers Anthropic's loop, which pauses after ten rounds. A
	// round whose call is refused for max_uses still reads the prompt.
	anthropicPasses = 11
)

// A toolPrice is for a tool that the provider runs.
type toolPrice struct {
	fee      usd.Amount
	maxCalls int64
	// maxTokens is the most that a call adds to the prompt, or 0 for the whole context window.
	maxTokens int64
}

// A toolCounter is one of the counts of calls that a response has.
type toolCounter int

const (
	searches toolCounter = iota
	fetches
	toolSearches
	toolCounters
)

// toolCalls has a count for each toolCounter.
type toolCalls [toolCounters]int64

// boundedTools are run by the provider, and a request can limit their calls.
var boundedTools = map[string]toolCounter{
	"web_search": searches, "web_search_preview": searches, "web_fetch": fetches, "tool_search": toolSearches,
}

// unboundedTools are run by the provider, and cost more than a fee for each call, or have no limit.
var unboundedTools = strings.Fields(`file_search code_interpreter image_generation mcp programmatic_tool_calling shell
	code_execution advisor mcp_toolset tool_search_tool_bm25 tool_search_tool_regex
	googleSearch googleSearchRetrieval googleMaps codeExecution urlContext fileSearch mcpServers retrieval
	enterpriseWebSearch exaAiSearch parallelAiSearch`)

// providerTools bounds all the tools of a request that the provider runs.
type providerTools struct {
	calls, maxTokens int64
	// fees holds for the tools that are offered.
	fees    [toolCounters]usd.Amount
	offered [toolCounters]bool
	// isDefault is set if calls is in the body as max_tool_calls, and the client did not choose it.
	isDefault bool
}

func (t *providerTools) highestFee() usd.Amount { return slices.Max(t.fees[:]) }

// otherTool deals with a tool that the client does not run, as far as the vault
// knows. If the provider runs it and it is sold, the caller must limit its calls.
func (q *request) otherTool(kind string) (price toolPrice, sold bool, err error) {
	name := family(kind)
	counter, bounded := boundedTools[name]
	if !bounded && !slices.Contains(unboundedTools, name) {
		q.overhead += toolsetOverhead
		return price, false, q.unknown(Tool, kind)
	}
	// Only these two APIs have a limit on calls, and each counts only its own tools.
	bounded = bounded && (q.api == responses && counter != fetches || q.api == messages && counter != toolSearches)
	if price, sold = q.price.tools[name]; !bounded || !sold {
		return price, false, refuseTool(name, bounded)
	}
	t := &q.providerTools
	t.fees[counter] = max(t.fees[counter], price.fee)
	t.offered[counter] = true
	t.maxTokens = max(t.maxTokens, cmp.Or(price.maxTokens, q.price.maxInput))
	q.overhead += toolsetOverhead
	return price, true, nil
}

func refuseTool(name string, bounded bool) error {
	r := unbounded("the provider runs the tool %s, and nothing limits its cost; the vendor can take it out of requests with `tollgate-vault rule drop tool %[1]s`", name)
	if bounded {
		r = unbounded("the provider runs the tool %s, and this model has no price for it; the vendor can give it one under \"tools\" in the price file, "+
			"or take it out of requests with `tollgate-vault rule drop tool %[1]s`", name)
	}
	r.Items = []Item{{Tool, name}}
	return r
}

// limitTo makes o[name] a limit of at most highest, and returns it.
func limitTo(o *object, name string, highest int64) (int64, error) {
	if v := o.get(name); v.isSet() {
		n, err := parseInt(v, name, 1, 1<<53)
		if err != nil {
			return 0, err
		}
		highest = min(highest, n)
	}
	o.set(name, number(highest))
	return highest, nil
}

// editTools has edit check each of the body's tools, and puts what it returns in
// the tool's place. When the last tool is dropped, so are the fields that need one.
func (q *request) editTools(edit func(value) (value, error), dependents ...string) error {
	tools, changed, err := q.body.get("tools").edit(edit)
	switch {
	case !changed:
	case !tools.isEmpty():
		q.body.set("tools", tools)
	default:
		q.body.remove(append(dependents, "tools")...)
	}
	return err
}

// freeToolChoice leaves the choice to the model if the client has chosen a tool that is dropped.
func (q *request) freeToolChoice() {
	if q.dropped == nil || !q.body.get("tool_choice").is('{') {
		return
	}
	choice, _ := readObject(q.body.get("tool_choice"), "tool_choice", false) // the provider refuses a bad one
	chosen := choice.get("type").text()
	if chosen == "tool" { // Anthropic's goes by name
		chosen = choice.get("name").text()
	}
	if slices.ContainsFunc(q.dropped, func(i Item) bool { return i.Undated() == Item{Tool, family(chosen)} }) {
		q.body.remove("tool_choice")
	}
}
