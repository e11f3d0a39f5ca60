package llm

import (
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// An api is a kind of request.
type api int

const (
	modelList api = iota
	oneModel
	tokenCounting
	chat
	responses
	embeddings
	messages
	generate
	embedContent
)

func (a api) free() bool { return a <= tokenCounting }

func (a api) method() string {
	if a <= oneModel {
		return http.MethodGet
	}
	return http.MethodPost
}

type route struct {
	provider Provider
	api      api
	model    string // if the path names it
}

var (
	fixedRoutes = map[string]route{
		"/v1/chat/completions":       {provider: OpenAI, api: chat},
		"/v1/responses":              {provider: OpenAI, api: responses},
		"/v1/responses/input_tokens": {provider: OpenAI, api: tokenCounting},
		"/v1/embeddings":             {provider: OpenAI, api: embeddings},
		"/v1/messages":               {provider: Anthropic, api: messages},
		"/v1/messages/count_tokens":  {provider: Anthropic, api: tokenCounting},
		"/v1beta/models":             {provider: Google, api: modelList},
	}
	geminiPath    = regexp.MustCompile(`^/v1(?:beta)?/models/([A-Za-z0-9][\w.-]{0,199})(:\w+)?$`)
	geminiMethods = map[string]api{
		":generateContent": generate, ":streamGenerateContent": generate, ":countTokens": tokenCounting,
		":embedContent": embedContent, ":batchEmbedContents": embedContent,
	}
)

// dialect tells the provider by the path, or by the headers that its clients send.
func dialect(r *http.Request) Provider {
	switch h := r.Header; {
	case strings.HasPrefix(r.URL.Path, "/v1beta/"):
		return Google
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
	path := r.URL.Path
	if rt, ok := fixedRoutes[path]; ok {
		return rt, true
	}
	provider := dialect(r)
	if m := geminiPath.FindStringSubmatch(path); m != nil {
		if a, ok := geminiMethods[m[2]]; ok {
			return route{Google, a, m[1]}, true
		}
		if provider == Google {
			return route{Google, oneModel, m[1]}, m[2] == ""
		}
	}
	if model, ok := strings.CutPrefix(path, "/v1/models/"); ok && provider != Google && validModel(model) {
		return route{provider, oneModel, model}, true
	}
	return route{provider: provider, api: modelList}, path == "/v1/models"
}

// Guess returns the provider that r is meant for, and whether its path is one
// that Prepare serves. If not, the provider is still the best choice of error shape.
func Guess(r *http.Request) (Provider, bool) {
	rt, ok := findRoute(r)
	return rt.provider, ok
}

// A page is the part of Anthropic's model list that a client asks for.
type page struct {
	limit    int
	backward bool
}

// target keeps the query parameters that page a list, or choose the beta API or a
// stream's framing. The rest could carry the license, or filter usage out of the response.
func (rt route) target(u *url.URL) (string, page) {
	path := u.Path
	if rt.api == oneModel && rt.provider != Google {
		path = "/v1/models/" + url.PathEscape(rt.model)
	}
	if u.RawQuery == "" && rt.api != modelList {
		return path, page{}
	}
	query, kept := u.Query(), url.Values{}
	if rt.api == generate && query.Get("alt") == "sse" {
		kept.Set("alt", "sse")
	}
	if rt.provider == Anthropic && query.Get("beta") == "true" {
		kept.Set("beta", "true")
	}
	var wanted page
	if rt.api == modelList {
		// The provider is asked for whole pages, since a filtered small one could be empty.
		if name, size, paged := strings.Cut(rt.provider.ModelsQuery(), "="); paged {
			kept.Set(name, size)
		}
		for _, name := range []string{"after_id", "before_id", "pageToken"} {
			if value := query.Get(name); value != "" {
				kept.Set(name, value)
			}
		}
		wanted.limit, _ = strconv.Atoi(query.Get("limit")) // none, unless it is a number
		wanted.backward = kept.Has("before_id")
	}
	if len(kept) == 0 {
		return path, wanted
	}
	return path + "?" + kept.Encode(), wanted
}
