// Package llmtest is a local fake of the OpenAI, Anthropic and Gemini APIs, all
// on one server. Start from New.
package llmtest

import (
	"cmp"
	"compress/gzip"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// Usage counts each token once. The fake reports it in each provider's own way.
// Gemini has no cache writes, and embeddings have only Input.
type Usage struct {
	Input, CacheRead, CacheWrite, Output, Reasoning int
	// LongCacheWrite is for OpenAI's 12-hour cache, and Anthropic's one-hour cache.
	LongCacheWrite int
	// Searches counts web searches, in the Responses and Messages APIs.
	Searches int
}

// A Behavior says how the fake answers. The zero value answers normally.
type Behavior struct {
	// Text is the model's reply. Default: "Hello there".
	Text string
	// CallTool is a function that the model calls first, if the request has it.
	CallTool string
	// Tier is the service tier, or Anthropic's speed, that serves the call. Default: the one asked for.
	Tier string
	// NoUsage leaves usage out of the response.
	NoUsage bool
	// Status answers with this error, in the provider's shape.
	Status int
	// Header is added to the response.
	Header http.Header
	// EchoKey puts the key in the reply or error, and in the header X-Echo.
	// The body is flushed in the middle of the key.
	EchoKey bool
	// Gzip compresses the body, whether or not the request asks for it.
	Gzip bool
	// Redirect answers 307 with this location.
	Redirect string
	// Stall never answers.
	Stall bool
	// Drop closes the connection without a response.
	Drop bool
	// Cut closes the connection after a stream's first event, or in the
	// middle of a plain body.
	Cut bool
}

// A Request is what the fake received.
type Request struct {
	Method, Target, Key string
	Header              http.Header
	Body                []byte
}

// A Server is a fake provider. Its methods are safe for concurrent use.
type Server struct {
	*httptest.Server

	mu            sync.Mutex
	keys, broke   map[string]bool
	models        []string
	usage         Usage
	onCall, onGet Behavior
	hold, pause   chan struct{}
	last          Request
	calls, probes int
	open          int
	closing       chan struct{}
}

// New starts a fake on plain HTTP that accepts the given keys, lists the models
// gpt-test, claude-test, gemini-test and embed-test, and reports 10 tokens in
// and 5 out.
func New(t testing.TB, keys ...string) *Server {
	s := unstarted(t, keys)
	s.Start()
	return s
}

// NewTLS is New with a self-signed certificate, which s.Client() trusts.
func NewTLS(t testing.TB, keys ...string) *Server {
	s := unstarted(t, keys)
	s.StartTLS()
	return s
}

func unstarted(t testing.TB, keys []string) *Server {
	s := &Server{keys: map[string]bool{}, broke: map[string]bool{}, usage: Usage{Input: 10, Output: 5}, closing: make(chan struct{}),
		models: []string{"gpt-test", "claude-test", "gemini-test", "embed-test"}}
	s.Accept(keys...)
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(s.serve))
	s.Config.ErrorLog = log.New(io.Discard, "", 0) // refused certificates are expected
	t.Cleanup(func() {
		close(s.closing)
		s.Close()
	})
	return s
}

func (s *Server) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// Accept makes keys valid.
func (s *Server) Accept(keys ...string) {
	for _, key := range keys {
		s.locked(func() { s.keys[key] = true })
	}
}

// Reject makes a key invalid.
func (s *Server) Reject(key string) { s.locked(func() { delete(s.keys, key) }) }

// SetFunded says whether a key's account can pay. If not, it can still list models.
func (s *Server) SetFunded(key string, funded bool) { s.locked(func() { s.broke[key] = !funded }) }

// SetModels sets the model list. Calls may name any model.
func (s *Server) SetModels(models ...string) { s.locked(func() { s.models = models }) }

// SetUsage sets the usage that calls report.
func (s *Server) SetUsage(u Usage) { s.locked(func() { s.usage = u }) }

// Set sets how inference calls are answered.
func (s *Server) Set(b Behavior) { s.locked(func() { s.onCall = b }) }

// SetProbe sets how model lists are answered.
func (s *Server) SetProbe(b Behavior) { s.locked(func() { s.onGet = b }) }

// Hold makes calls wait before their first byte, until release is called.
func (s *Server) Hold() (release func()) { return s.gate(&s.hold) }

// Pause makes streams wait after their first event, until resume is called.
func (s *Server) Pause() (resume func()) { return s.gate(&s.pause) }

func (s *Server) gate(field *chan struct{}) func() {
	c := make(chan struct{})
	s.locked(func() { *field = c })
	return sync.OnceFunc(func() { close(c) })
}

// Calls counts the requests received, other than for model lists.
func (s *Server) Calls() (n int) { s.locked(func() { n = s.calls }); return n }

// Probes counts the requests for model lists.
func (s *Server) Probes() (n int) { s.locked(func() { n = s.probes }); return n }

// InFlight counts the calls that are being answered.
func (s *Server) InFlight() (n int) { s.locked(func() { n = s.open }); return n }

// Last returns the latest request, other than for a model list.
func (s *Server) Last() (r Request) { s.locked(func() { r = s.last }); return r }

// An exchange is one request and what its answer needs.
type exchange struct {
	Behavior
	w        http.ResponseWriter
	r        *http.Request
	provider llm.Provider
	key      string
	body     []byte
	usage    Usage
	zip      *gzip.Writer
	paused   func()

	request struct {
		Model     string
		Stream    bool
		Speed     string
		Tier      string `json:"service_tier"`
		Encoding  string `json:"encoding_format"`
		MaxTokens *int   `json:"max_tokens"`
		Options   *struct {
			IncludeUsage bool `json:"include_usage"`
		} `json:"stream_options"`
	}
}

func credential(r *http.Request) (llm.Provider, string) {
	bearer := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	switch {
	case strings.HasPrefix(r.URL.Path, "/v1beta/") || r.Header.Get("X-Goog-Api-Key") != "":
		if key := r.URL.Query().Get("key"); key != "" {
			return llm.Google, key
		}
		return llm.Google, r.Header.Get("X-Goog-Api-Key")
	case r.URL.Path == "/v1/messages" || r.Header.Get("Anthropic-Version") != "":
		return llm.Anthropic, cmp.Or(r.Header.Get("X-Api-Key"), bearer) // its JavaScript client sends the latter
	}
	return llm.OpenAI, bearer
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // a cut body is not JSON, and is refused below
	x := &exchange{w: w, r: r, body: body}
	x.provider, x.key = credential(r)
	listing := r.Method == http.MethodGet && path.Base(r.URL.Path) == "models"

	s.mu.Lock()
	accepted, models, hold, pause := s.keys[x.key], s.models, s.hold, s.pause
	broke := s.broke[x.key]
	x.usage = s.usage
	if listing {
		s.probes++
		x.Behavior, hold = s.onGet, nil
	} else {
		s.calls++
		s.open++
		x.Behavior = s.onCall
		s.last = Request{r.Method, r.URL.RequestURI(), x.key, r.Header.Clone(), body}
		defer s.locked(func() { s.open-- })
	}
	s.mu.Unlock()

	s.wait(r, hold)
	x.paused = func() { s.wait(r, pause) }
	x.begin()
	switch {
	case x.Stall:
		s.wait(r, make(chan struct{}))
	case x.Drop:
		panic(http.ErrAbortHandler)
	case x.Redirect != "":
		w.Header().Set("Location", x.Redirect)
		x.plain(http.StatusTemporaryRedirect, doc{})
	case !accepted:
		x.badKey()
	case x.Status != 0:
		x.fail(x.Status, http.StatusText(x.Status)+": "+x.Text)
	case listing:
		x.list(models)
	case r.Method == http.MethodGet && path.Base(path.Dir(r.URL.Path)) == "models" && slices.Contains(models, path.Base(r.URL.Path)):
		x.plain(http.StatusOK, x.model(path.Base(r.URL.Path)))
	case r.Method != http.MethodPost:
		x.fail(http.StatusNotFound, "no such route")
	case broke:
		x.noFunds()
	case json.Unmarshal(body, &x.request) != nil:
		x.fail(http.StatusBadRequest, "the body is not JSON")
	default:
		x.infer()
	}
	if x.zip != nil {
		x.zip.Close()
	}
}

func (s *Server) wait(r *http.Request, gate chan struct{}) {
	if gate == nil {
		return
	}
	select {
	case <-gate:
		return
	case <-r.Context().Done():
	case <-s.closing:
	}
	panic(http.ErrAbortHandler)
}

func (x *exchange) begin() {
	h := x.w.Header()
	switch x.provider {
	case llm.OpenAI:
		h.Set("X-Ratelimit-Limit-Requests", "500")
		h.Set("X-Ratelimit-Remaining-Requests", "499")
	case llm.Anthropic:
		h.Set("Anthropic-Ratelimit-Requests-Limit", "500")
		h.Set("Anthropic-Ratelimit-Requests-Remaining", "499")
	}
	for name, values := range x.Header {
		h[http.CanonicalHeaderKey(name)] = values
	}
	x.Text = cmp.Or(x.Text, "Hello there")
	if x.EchoKey {
		x.Text += " " + x.key + " end"
		h.Set("X-Echo", x.key)
	}
	if x.Gzip {
		h.Set("Content-Encoding", "gzip")
		x.zip = gzip.NewWriter(x.w)
	}
}

// send writes and flushes text. It ignores errors: the client may have gone.
func (x *exchange) send(text string) {
	if i := strings.Index(text, x.key); x.EchoKey && len(x.key) > 1 && i >= 0 {
		x.send(text[:i+len(x.key)/2])
		x.send(text[i+len(x.key)/2:])
		return
	}
	if x.zip != nil {
		_, _ = io.WriteString(x.zip, text)
		_ = x.zip.Flush()
	} else {
		_, _ = io.WriteString(x.w, text)
	}
	_ = http.NewResponseController(x.w).Flush()
}

func (x *exchange) plain(status int, body doc) {
	x.w.Header().Set("Content-Type", "application/json")
	x.w.WriteHeader(status)
	text := body.String()
	if x.Cut {
		x.send(text[:len(text)/2])
		panic(http.ErrAbortHandler)
	}
	x.send(text)
}

func (x *exchange) stream(contentType string, events ...string) {
	x.w.Header().Set("Content-Type", contentType)
	x.send(events[0])
	x.paused()
	if x.Cut {
		panic(http.ErrAbortHandler)
	}
	for _, event := range events[1:] {
		x.send(event)
	}
}
