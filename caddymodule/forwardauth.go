package caddymodule

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/web/forwardauth"
)

// ForwardAuth makes the handler answer another proxy, which asks about each request and
// forwards it itself. Only loopback, a Unix socket and the server's trusted_proxies may ask.
type ForwardAuth struct {
	// The proxy: "nginx", "traefik", "caddy" or "envoy". Required.
	Dialect string `json:"dialect"`

	// Envoy's path_prefix, if it has one.
	PathPrefix string `json:"path_prefix,omitempty"`
}

func (h *Handler) parseForwardAuth(d *caddyfile.Dispenser) error {
	f := new(ForwardAuth)
	h.ForwardAuth = f
	if !d.NextArg() || !slices.Contains(forwardauth.Dialects, forwardauth.Dialect(d.Val())) {
		return syntax.ErrUsage
	}
	f.Dialect = d.Val()
	return syntax.Block(d, "forward_auth", syntax.Checked("path_prefix <path>", &f.PathPrefix, checkPath))
}

// provisionForwardAuth comes last, since it undoes what other steps have set up.
func (h *Handler) provisionForwardAuth(ctx caddy.Context) error {
	f := h.ForwardAuth
	if f == nil {
		return nil
	}
	dialect := forwardauth.Dialect(f.Dialect)
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	takesAll := func(route caddyhttp.Route) bool { return len(route.MatcherSets)+len(route.MatcherSetsRaw) == 0 }
	switch {
	case !slices.Contains(forwardauth.Dialects, dialect):
		return fmt.Errorf("forward_auth: got %q, want nginx, traefik, caddy or envoy", f.Dialect)
	case f.PathPrefix != "" && (dialect != forwardauth.Envoy || checkPath(f.PathPrefix) != nil || strings.HasSuffix(f.PathPrefix, "/")):
		return errors.New("forward_auth: path_prefix is only for envoy, and is a plain path with no final slash")
	case dialect == forwardauth.Envoy && server != nil && !slices.ContainsFunc(server.Routes, takesAll):
		return errors.New("forward_auth: Envoy asks with the client's Host, and any that the site does not name would be admitted; " +
			"write the site's address as :<port>, with `bind 127.0.0.1` if need be")
	}
	if reasons := h.needsForwarding(); reasons != nil {
		return fmt.Errorf("forward_auth: the gateway forwards nothing and never sees the response, so remove %s", strings.Join(reasons, "; "))
	}
	h.gate.NoResponses, h.gate.ServeKeyless = new(gate.Unenforced), nil
	h.endpoint = forwardauth.New(dialect, h.gate)
	if h.CORSPreflight {
		h.app.warn("under forward_auth, `cors_preflight` admits OPTIONS with no key, and the application's whole answer goes back; " +
			"make sure that the application answers OPTIONS with no content, or else answer it in the proxy")
	}
	if h.endpoint.Setup().KeyParameters != nil {
		if dialect == forwardauth.Traefik || dialect == forwardauth.Envoy {
			h.app.warn("forward_auth " + f.Dialect + " cannot take a key out of the query, so with `from query` the application sees it; use a header or a cookie")
		}
		h.app.warnOfLogs("a key in the query that a proxy asks about", "request>headers>X-Original-Uri delete ⏎ request>headers>X-Forwarded-Uri delete")
	}
	return nil
}

// tenants are this module's handlers on one server.
type tenants struct {
	blocks int
	// dialect is that of a block with forward_auth, and other the directive of a handler that is no block.
	dialect, other string
}

// moveIn refuses a handler that would share a server with a block that answers a proxy, where
// only one of the two could answer a question. f is a block's, or nil.
func (a *App) moveIn(ctx caddy.Context, directive string, f *ForwardAuth) error {
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if server == nil {
		return nil
	}
	t := a.tenants[server]
	if directive == "license" {
		t.blocks++
	} else {
		t.other = directive
	}
	if f != nil {
		t.dialect = f.Dialect
	}
	a.tenants[server] = t
	switch {
	case t.dialect != "" && t.blocks > 1:
		return errors.New("a block with forward_auth must be the only license block on its port, since another would not run, or would judge the question and not the request; " +
			"put all rules in the one block, and give each product a port of its own")
	case t.dialect == string(forwardauth.Envoy) && t.other != "":
		return fmt.Errorf("%s cannot share a port with `forward_auth envoy`: Envoy asks at the client's path, and would take its answer for a yes; give it a port of its own", t.other)
	}
	return nil
}

// needsForwarding names the options that cannot work under forward_auth.
func (h *Handler) needsForwarding() (names []string) {
	limitsConcurrency := func(l *Limits) bool { return l.Concurrency != nil && *l.Concurrency >= 0 }
	for _, option := range []struct {
		name string
		set  bool
	}{
		{"`concurrency`", h.anyLimits(limitsConcurrency)},
		{"`refund`", len(h.Refund) > 0},
		{"`cost ... from <header>`", slices.ContainsFunc(h.Costs, func(c Cost) bool { return c.From != "" })},
		{"`models` and `markup`", h.anyLimits((*Limits).resells)},
		{"`sponsor` and `budget`", h.anyLimits((*Limits).spends)},
		{"`seats cookie`", h.Seats != nil && h.Seats.By == "cookie"},
		{"`from subprotocol`", slices.Contains(h.From, Carrier{Type: string(credential.Subprotocol)})},
		{"biscuit's `receipts`", slices.ContainsFunc(h.Biscuit, func(b Biscuit) bool { return b.Receipts || b.SingleUseReceipts })},
		{"biscuit's `adapters_dir`, which needs the body", slices.ContainsFunc(h.Biscuit, func(b Biscuit) bool { return b.AdaptersDir != "" })},
		{"`on_deny error`", h.OnDeny == "error"},
	} {
		if option.set {
			names = append(names, option.name)
		}
	}
	return names
}

// provisionOwnPaths follows the steps that give the block paths to answer itself.
func (h *Handler) provisionOwnPaths(caddy.Context) error {
	h.ownPaths = slices.Sorted(maps.Keys(h.gate.Webhooks))
	if h.UsageEndpoint != "" {
		h.ownPaths = append(h.ownPaths, h.UsageEndpoint)
	}
	if h.page != nil {
		h.ownPaths = append(h.ownPaths, h.page.Path)
	}
	if h.account != nil {
		h.ownPaths = append(h.ownPaths, h.gate.Account.Path)
	}
	return nil
}

func (h *Handler) isOwnPath(path string) bool { return slices.Contains(h.ownPaths, path) }

// answerProxy is [Handler.ServeHTTP] under forward_auth. It returns no error that an error route could turn into 200.
func (h *Handler) answerProxy(w http.ResponseWriter, r *http.Request, s *requestState) error {
	e, sent := h.endpoint, s.SentURL(r)
	trusted := takeClient(r, s)
	switch {
	case trusted && e.IsReplay(r):
		skipLog(r) // the question has its line
		e.Replay(w, r)
		return nil
	case trusted && !e.Dialect.IsQuestion(r) && h.isOwnPath(sent.Path):
		return h.serve(w, r, s, caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
			w.WriteHeader(http.StatusMethodNotAllowed) // as for a post to the usage endpoint
			return nil
		}))
	}
	answer := e.Answer(w, r)
	original, err := e.Dialect.Read(r, sent, h.ForwardAuth.PathPrefix)
	var refused *denial.Denial
	switch {
	case !trusted:
		refused = denial.New(denial.BadRequest, "this gateway answers only its proxy, whose address must be loopback or among trusted_proxies")
		refused.Status = http.StatusForbidden
	case err != nil:
		refused = denial.New(denial.BadRequest, err.Error())
	case h.isOwnPath(original.URL.Path):
		refused = denial.New(denial.BadRequest, "this path is the gateway's own, so the proxy must forward it there; `tollgate license proxy-config` prints its configuration")
	}
	if refused != nil {
		h.gate.Reject(answer, r, &s.RequestState, refused)
	} else {
		become(r, s, original)
		_ = h.serve(answer, r, s, answer) // it can only pass on an error of answer's, which has none
	}
	answer.Finish(r, &s.RequestState)
	return nil
}

// takeClient reports whether r comes from a proxy that may ask, and then makes its client r's.
func takeClient(r *http.Request, s *requestState) (trusted bool) {
	if listed, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool); !listed {
		_, socket := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
		if peer, err := netip.ParseAddrPort(r.RemoteAddr); !socket && (err != nil || !peer.Addr().IsLoopback()) {
			return false
		}
	} else if r.Header["X-Forwarded-For"] != nil { // Caddy has read it, by the server's own settings
		r.RemoteAddr = net.JoinHostPort(s.Client, "0")
		return true
	}
	s.Client = forwardauth.Client(r).String()
	r.RemoteAddr = net.JoinHostPort(s.Client, "0")
	caddyhttp.SetVar(r.Context(), caddyhttp.ClientIPVarKey, s.Client)
	return true
}

// become turns r into the original. It does so in place, which is where placeholders and expressions look.
func become(r *http.Request, s *requestState, original forwardauth.Original) {
	asked := r.Method
	r.Method, r.Host, r.RequestURI = original.Method, original.Host, original.URL.RequestURI()
	*r.URL = *original.URL
	if sent := s.URL(); sent != nil {
		*sent = *original.URL
	}
	if repl, ok := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer); ok { // which may hold an earlier copy of r
		if r.Method != asked {
			repl.Set("http.request.method", r.Method)
			repl.Set("http.request.orig_method", r.Method)
		}
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = r.Host
		}
		repl.Set("http.request.host", host)
		repl.Set("http.request.hostport", r.Host)
	}
}

// warnOfQuestions is for a block that forwards, and so would judge a question by its own path.
func (h *Handler) warnOfQuestions(r *http.Request) {
	if h.warnedOfQuestions.Load() {
		return
	}
	if option := forwardauth.Guess(r); option != "" && !h.warnedOfQuestions.Swap(true) {
		h.gate.Log.Warn("a license block has had what looks like another proxy's question about a request. It judges the question's own method and path, " +
			"so its rules may miss the request's; if a proxy asks this block, add " + option + " to it")
	}
}

// forwardAuthSetup returns nil for a block that forwards. listen is its server's.
func (h *Handler) forwardAuthSetup(listen []string) *forwardauth.Setup {
	if h.endpoint == nil {
		return nil
	}
	setup := h.endpoint.Setup()
	setup.OwnPaths, setup.PathPrefix = h.ownPaths, h.ForwardAuth.PathPrefix
	if h.Seats != nil && h.Seats.By == "header" {
		setup.OtherHeaders = []string{h.Seats.Name}
	}
	if address, err := caddy.ParseNetworkAddress(strings.Join(listen[:min(len(listen), 1)], "")); err == nil {
		if ip := net.ParseIP(address.Host); address.Host == "" || ip != nil && ip.IsUnspecified() {
			address.Host = "127.0.0.1"
		}
		setup.Gateway = address.JoinHostPort(0)
		if address.IsUnixNetwork() {
			path, _, _ := strings.Cut(address.Host, "|")
			setup.Gateway = "unix/" + path
		}
	}
	return &setup
}
