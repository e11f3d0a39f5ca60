package llm

import (
	"errors"
	"strconv"
	"strings"
)

// A tokenCount is a reported count of tokens. Null leaves it as it was.
type tokenCount struct {
	n     int64
	known bool
}

func (f *tokenCount) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	n, err := strconv.ParseInt(strings.TrimSuffix(string(data), ".0"), 10, 64)
	if err != nil || n < 0 || n > 1000*maxTokens { // sums of these cannot overflow
		return errors.New("not a count of tokens")
	}
	*f = tokenCount{n, true}
	return nil
}

type cacheDetails struct {
	Read  tokenCount `json:"cached_tokens"`
	Write tokenCount `json:"cache_write_tokens"`
	// Writes splits Write by lifetime.
	Writes struct {
		Long tokenCount `json:"ttl_12h_tokens"`
	} `json:"cache_write_tokens_details"`
}

// usage has the fields of every provider's usage object.
type usage struct {
	PromptTokens     tokenCount   `json:"prompt_tokens"`
	CompletionTokens tokenCount   `json:"completion_tokens"`
	TotalTokens      tokenCount   `json:"total_tokens"`
	PromptDetails    cacheDetails `json:"prompt_tokens_details"`

	InputTokens  tokenCount   `json:"input_tokens"`
	OutputTokens tokenCount   `json:"output_tokens"`
	InputDetails cacheDetails `json:"input_tokens_details"`

	CacheRead     tokenCount `json:"cache_read_input_tokens"`
	CacheWrite    tokenCount `json:"cache_creation_input_tokens"`
	CacheCreation struct {
		Short tokenCount `json:"ephemeral_5m_input_tokens"`
		Long  tokenCount `json:"ephemeral_1h_input_tokens"`
	} `json:"cache_creation"`
	Iterations  []usage `json:"iterations"`
	ServerTools struct {
		Searches tokenCount `json:"web_search_requests"`
		Fetches  tokenCount `json:"web_fetch_requests"`
	} `json:"server_tool_use"`
	Tier  string `json:"service_tier"`
	Speed string `json:"speed"`

	Prompt     tokenCount `json:"promptTokenCount"`
	Cached     tokenCount `json:"cachedContentTokenCount"`
	ToolPrompt tokenCount `json:"toolUsePromptTokenCount"`
	Candidates tokenCount `json:"candidatesTokenCount"`
	Thoughts   tokenCount `json:"thoughtsTokenCount"`
	Total      tokenCount `json:"totalTokenCount"`
	GeminiTier string     `json:"serviceTier"`
}

// split takes the cached tokens out of an input count that includes them.
// Whatever a total holds beyond the input is output: some compatible servers
// count reasoning only there.
func split(in int64, cached cacheDetails, out, total int64) tokens {
	long := min(cached.Writes.Long.n, in)
	write := min(max(cached.Write.n, long), in)
	read := min(cached.Read.n, in-write)
	if in > 0 {
		out = max(out, total-in)
	}
	return tokens{input: in - read - write, cacheRead: read, cacheWrite: write - long, cacheWrite12h: long, output: out}
}

func (u *usage) tokens(a api) (n tokens, hasOutput bool) {
	switch a {
	case chat:
		return split(u.PromptTokens.n, u.PromptDetails, u.CompletionTokens.n, u.TotalTokens.n), u.CompletionTokens.known
	case responses:
		return split(u.InputTokens.n, u.InputDetails, u.OutputTokens.n, u.TotalTokens.n), u.OutputTokens.known
	case embeddings:
		return tokens{input: max(u.PromptTokens.n, u.TotalTokens.n)}, true
	case embedContent:
		return tokens{input: max(u.Prompt.n, u.Total.n)}, true
	case generate: // Gemini leaves out a count of zero
		return split(u.Prompt.n+u.ToolPrompt.n, cacheDetails{Read: u.Cached}, u.Candidates.n+u.Thoughts.n, u.Total.n), true
	}
	var sum tokens
	for i := range u.Iterations {
		for kind, count := range u.Iterations[i].anthropic() {
			sum[kind] += count
		}
	}
	n = u.anthropic()
	if sum[input]+sum[output] > n[input]+n[output] {
		n = sum
	}
	return n, u.OutputTokens.known
}

// longestPass returns the longest prompt of a call that reports each pass of the model, or 0.
func (u *usage) longestPass() (longest int64) {
	for i := range u.Iterations {
		longest = max(longest, u.Iterations[i].anthropic().prompt())
	}
	return longest
}

func (u *usage) anthropic() tokens {
	long := u.CacheCreation.Long.n
	return tokens{input: u.InputTokens.n, cacheRead: u.CacheRead.n, output: u.OutputTokens.n,
		cacheWrite: max(u.CacheWrite.n-long, u.CacheCreation.Short.n), cacheWrite1h: long}
}
