package llm

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// MaxBody is the size of the largest request body, in bytes.
const MaxBody = 20 << 20

// A Call is a request that is ready for the provider, but for the key.
type Call struct {
	Provider Provider
	// Model is empty for a model list.
	Model, Method string
	// Target is the path and the allowed part of the query.
	Target string
	Header http.Header
	Body   []byte
	// MaxCost is the most that the call can cost.
	MaxCost usd.Amount

	api   api
	price Price
	// The bounds behind MaxCost: tokens in and out, and the rate of input.
	input, output int64
	inputRate     usd.Amount
}

// An api is a kind of request.
type api int

const (
	modelList api = iota
	chat
	responses
	embeddings
	messages
	generate
)

type route struct {
	provider Provider
	api      api
	model    string // Gemini names it in the path
}

var generatePath = regexp.MustCompile(`^/v1(?:beta)?/models/([A-Za-z0-9][\w.-]{0,199}):(?:generateContent|streamGenerateContent)$`)

// dialect tells the provider by the headers that its clients send.
func dialect(h http.Header) Provider {
	switch {
	case h.Get("Anthropic-Version") != "":
		return Anthropic
	case h.Get("X-Goog-Api-Key") != "", h.Get("X-Goog-Api-Client") != "":
		return Google
	}
	return OpenAI
}

// findRoute ignores the method. For an unknown path it still names the
// likeliest provider.
func findRoute(r *http.Request) (route, bool) {
	switch r.URL.Path {
	case "/v1/chat/completions":
		return route{provider: OpenAI, api: chat}, true
	case "/v1/responses":
		return route{provider: OpenAI, api: responses}, true
	case "/v1/embeddings":
		return route{provider: OpenAI, api: embeddings}, true
	case "/v1/messages":
		return route{provider: Anthropic, api: messages}, true
	case "/v1/models":
		return route{provider: dialect(r.Header)}, true
	case "/v1beta/models":
		return route{provider: Google}, true
	}
	if !strings.HasSuffix(r.URL.Path, "enerateContent") {
		if strings.HasPrefix(r.URL.Path, "/v1beta/") {
			return route{provider: Google}, false
		}
	} else if m := generatePath.FindStringSubmatch(r.URL.Path); m != nil {
		return route{provider: Google, api: generate, model: m[1]}, true
	}
	return route{provider: dialect(r.Header)}, false
}

// Guess returns the provider that r is meant for, and whether its path is one
// that Prepare serves. If not, the provider is still the best choice of error shape.
func Guess(r *http.Request) (Provider, bool) {
	rt, ok := findRoute(r)
	return rt.provider, ok
}

// target keeps the query parameters that page a list or choose a stream's
// framing. The rest could carry the license, or filter usage out of the response.
func (rt route) target(u *url.URL) string {
	if u.RawQuery == "" {
		return u.Path
	}
	query, kept := u.Query(), url.Values{}
	if rt.api == generate && query.Get("alt") == "sse" {
		kept.Set("alt", "sse")
	}
	if rt.api == modelList {
		for _, name := range []string{"limit", "after_id", "before_id", "pageSize", "pageToken"} {
			if value := query.Get(name); value != "" {
				kept.Set(name, value)
			}
		}
	}
	if len(kept) == 0 {
		return u.Path
	}
	return u.Path + "?" + kept.Encode()
}
