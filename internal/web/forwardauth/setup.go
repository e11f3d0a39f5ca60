package forwardauth

import (
	"embed"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strings"
	"text/template"

	"github.com/tollgate-gateway/tollgate/internal/gate"
)

// A Setup is what a proxy must know of a block.
type Setup struct {
	Dialect Dialect `json:"dialect"`
	// Gateway is where the block listens: a host and a port, or unix/ and a socket's path.
	Gateway    string `json:"address"`
	PathPrefix string `json:"path_prefix,omitempty"`
	// OwnPaths are those that the gateway answers itself.
	OwnPaths []string `json:"own_paths,omitempty"`
	// KeyHeaders may hold a key. An answer that admits has what is left of them.
	KeyHeaders []string `json:"key_headers,omitempty"`
	// KeyParameters are the same in the query.
	KeyParameters []string `json:"key_parameters,omitempty"`
	// OtherHeaders are those of the client that the block also reads, as far as they are known.
	OtherHeaders []string `json:"other_headers,omitempty"`
	// Cookies is set if an answer that admits may set one.
	Cookies bool `json:"cookies,omitempty"`
	// Tokens is set for a block with a source of tokens, and SharedCache by `shared_cache allow`.
	Tokens      bool `json:"tokens,omitempty"`
	SharedCache bool `json:"shared_cache,omitempty"`
}

// Setup returns the part that the endpoint knows.
func (e *Endpoint) Setup() Setup {
	return Setup{
		Dialect: e.Dialect, KeyHeaders: e.keyHeaders, KeyParameters: e.keyParameters,
		Cookies: e.Gate.NoteCookies != nil || e.Gate.Seats != nil, Tokens: e.Gate.HasTokenSource, SharedCache: e.Gate.SharedCache,
	}
}

// AskPath is where the printed configurations ask, other than Envoy's.
const AskPath = "/.license/ask"

// A Site is the proxy's own part.
type Site struct {
	// Listen and App are each a host and a port. Listen may lack the host.
	Listen, App string
}

//go:embed proxies
var proxies embed.FS

// plain is what needs no quoting in any proxy's configuration.
var plain = regexp.MustCompile(`^[\w./:~+\[\]-]+$`)

// Print writes the proxy's configuration.
func (s Setup) Print(w io.Writer, site Site) error {
	for _, word := range slices.Concat([]string{s.Gateway, site.Listen, site.App, "/" + s.PathPrefix}, s.OwnPaths, s.KeyHeaders, s.KeyParameters, s.OtherHeaders) {
		if !plain.MatchString(word) {
			return fmt.Errorf("%q has a character that a proxy's configuration would misread; use letters, digits and - _ . ~", word)
		}
	}
	v := view{Setup: s, Site: site, AskPath: AskPath, ReplayPath: replayPath, Unavailable: envoyUnavailable}
	if socket, ok := strings.CutPrefix(s.Gateway, "unix/"); ok {
		v.Socket = socket
	}
	if v.Socket != "" && s.Dialect == Traefik {
		return errors.New("the gateway listens on a Unix socket, which Traefik cannot ask; give it a port")
	}
	v.ToApp = slices.Concat([]string{decisionHeader}, gate.UpstreamHeaders, s.KeyHeaders)
	v.Cleared = []string{"X-License-Sponsor", "X-License-Payer", "X-License-Meter", "X-License-Budget", "X-License-Query", "X-License-Fingerprint"}
	v.Read = slices.Concat(s.KeyHeaders, s.OtherHeaders, gate.ActionHeaders)
	if s.Tokens {
		v.Cleared, v.Read = append(v.Cleared, "X-Vac-Delegation", "X-Vac-Receipt"), append(v.Read, "X-Correlation-Id")
	}
	v.Rates = []string{"X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"}
	v.Payment = []string{"X-License-Credits", "X-License-Overage"}
	if !s.SharedCache {
		v.Hidden = []string{"CDN-Cache-Control", "Cloudflare-CDN-Cache-Control", "Edge-Control", "Surrogate-Control"}
	}
	v.Added = []string{"Cache-Control", "Access-Control-Expose-Headers"}
	if s.Cookies {
		v.Added = append(v.Added, "Set-Cookie", "Vary")
	}
	t, err := template.New(string(s.Dialect)).Funcs(helpers).ParseFS(proxies, "proxies/"+string(s.Dialect))
	if err != nil {
		return fmt.Errorf("this release has no configuration for %q: %w", s.Dialect, err)
	}
	return t.Execute(w, v)
}

type view struct {
	Setup
	Site
	Socket, AskPath, ReplayPath string
	Unavailable                 int
	// Of a request's headers, the block reads Read. The application gets ToApp from the answer, and never Cleared.
	Read, ToApp, Cleared []string
	// The client gets Payment, Added beside the application's own, and Rates unless there are such. It never gets Hidden.
	Payment, Added, Rates, Hidden []string
}

var helpers = template.FuncMap{
	"join":   strings.Join,
	"lower":  strings.ToLower,
	"concat": slices.Concat[[]string],
	"list":   func(names ...string) []string { return names },
	"unique": func(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) },
	"snake":  snake,
	"short":  func(header string) string { return "license_" + strings.TrimPrefix(snake(header), "x_license_") },
	"host":   func(address string) (string, error) { host, _, err := net.SplitHostPort(address); return host, err },
	"port":   func(address string) (string, error) { _, port, err := net.SplitHostPort(address); return port, err },
}

// snake spells a header as nginx's variables do.
func snake(header string) string { return strings.ReplaceAll(strings.ToLower(header), "-", "_") }
