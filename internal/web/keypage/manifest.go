package keypage

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// Anyone can ask for a manifest, so these bound what that costs the application.
const (
	maxManifest    = 64 << 10
	maxManifests   = 4
	manifestWithin = 10 * time.Second
)

var (
	// manifestPath is below the root or the application's home. Any other folder may hold licensed data.
	manifestPath = regexp.MustCompile(`^(?:/(?:static|assets|public|build|dist))?/(?:manifest(?:[.-][0-9a-f]{6,64})?\.json|[\w.-]{1,64}\.webmanifest)$`)
	// manifestQuery is a version at most.
	manifestQuery = regexp.MustCompile(`^(?:(?:v|ver|version)=[\w.-]{1,64}|[0-9a-f.]{0,64})$`)

	// manifestFields are those that a browser needs to install an application.
	manifestFields = []string{
		"name", "short_name", "description", "id", "start_url", "scope", "display", "display_override",
		"orientation", "icons", "theme_color", "background_color", "lang", "dir", "categories", "shortcuts",
		"screenshots", "launch_handler", "share_target", "file_handlers", "protocol_handlers",
	}
)

// asksManifest goes by the path, since a header is anyone's to send.
func (p *Page) asksManifest(r *http.Request, request *gate.RequestState) bool {
	use := r.Header.Get("Sec-Fetch-Dest")
	if r.Method != http.MethodGet || r.ContentLength != 0 || use != "manifest" && (use != "" || browser.IsNavigation(r)) {
		return false
	}
	sent, home := request.SentURL(r), p.Home
	if end := strings.IndexAny(home, "?#"); end >= 0 {
		home = home[:end]
	}
	below := func(folder string) bool {
		rest, ok := strings.CutPrefix(sent.EscapedPath(), folder)
		return ok && manifestPath.MatchString(rest)
	}
	return (below("") || below(home[:strings.LastIndex(home, "/")])) && manifestQuery.MatchString(sent.RawQuery) && !p.Gate.HasOwnRule(r, request)
}

// ServeManifest answers a request with no key for the application's web manifest, which
// browsers fetch without cookies, and reports whether it did. The client gets only a
// manifest's fields, and only from an answer that is one.
func (p *Page) ServeManifest(w http.ResponseWriter, r *http.Request, request *gate.RequestState, next gate.Next) bool {
	if !p.asksManifest(r, request) {
		return false
	}
	defer p.manifests.Add(-1)
	if p.manifests.Add(1) > maxManifests {
		return false
	}
	manifest := cutToManifest(fetch(r, next))
	if manifest == nil {
		return false
	}
	h := w.Header()
	h.Set("Content-Type", "application/manifest+json")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cache-Control", "private, max-age=300")
	_, _ = w.Write(manifest) // fails only if the client has gone
	return true
}

// fetch returns the body of next's answer to a bare copy of r, or nil unless that is whole and has status 200.
func fetch(r *http.Request, next gate.Next) (body []byte) {
	ctx, cancel := context.WithTimeout(r.Context(), manifestWithin)
	defer cancel()
	bare := r.Clone(ctx)
	maps.DeleteFunc(bare.Header, func(name string, _ []string) bool {
		return !slices.Contains([]string{"User-Agent", "Accept-Language", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"}, name)
	})
	bare.Header.Set("Accept", "application/manifest+json, application/json, */*")
	bare.Header.Set("Accept-Encoding", "identity")
	defer func() { // the proxy aborts once a write fails
		if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
			panic(cause)
		}
	}()
	answer := &heldAnswer{header: http.Header{}}
	if err := next.ServeHTTP(answer, bare); err != nil || answer.refused {
		return nil
	}
	return answer.body
}

// cutToManifest returns nil unless body has a name, and something that only a manifest has.
func cutToManifest(body []byte) []byte {
	var fields map[string]json.RawMessage
	if json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &fields) != nil {
		return nil
	}
	has := func(name, start string) bool { return strings.HasPrefix(string(fields[name]), start) }
	named := has("name", `"`) || has("short_name", `"`)
	if installs := has("start_url", `"`) || has("display", `"`) || has("icons", "["); !named || !installs {
		return nil
	}
	maps.DeleteFunc(fields, func(name string, _ json.RawMessage) bool { return !slices.Contains(manifestFields, name) })
	manifest, _ := json.Marshal(fields) // they have just been read
	return manifest
}

var errNoManifest = errors.New("the answer is not a web manifest")

// A heldAnswer keeps a small answer from the client.
type heldAnswer struct {
	header  http.Header
	body    []byte
	refused bool
}

// Header implements [http.ResponseWriter].
func (a *heldAnswer) Header() http.Header { return a.header }

// WriteHeader implements [http.ResponseWriter].
func (a *heldAnswer) WriteHeader(status int) { a.refused = a.refused || status > http.StatusOK }

// Write implements [http.ResponseWriter].
func (a *heldAnswer) Write(data []byte) (int, error) {
	if len(a.body)+len(data) > maxManifest {
		a.refused = true
		return 0, errNoManifest
	}
	a.body = append(a.body, data...)
	return len(data), nil
}

// Flush implements [http.Flusher].
func (a *heldAnswer) Flush() {}
