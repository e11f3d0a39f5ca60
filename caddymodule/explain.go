package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/caddymodule/internal/placement"
	"github.com/tollgate-gateway/tollgate/internal/gate"
)

// maxRouteDepth ends a walk through named routes that invoke each other.
const maxRouteDepth = 64

// A dryRun follows a request through a server's routes as Caddy does. It runs
// the matchers, and of the handlers only those that do no more than edit the request.
type dryRun struct {
	admin.Explanation
	server *caddyhttp.Server
	w      discardWriter
	r      *http.Request
	key    string
	groups map[string]bool
}

func explain(r *http.Request, key string) (admin.Explanation, error) {
	server, err := serverFor(r.URL)
	if err != nil {
		return admin.Explanation{}, err
	}
	r.URL.Scheme, r.URL.Host, r.URL.User = "", "", nil
	d := &dryRun{server: server, w: discardWriter{}, key: key, groups: map[string]bool{}}
	d.Decision = admin.Unguarded
	d.r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), d.w, server)
	where := strings.Join(server.Listen, ",")
	d.step("server", where)
	if !d.routes(server.Routes, where, 0) {
		d.step("handler", "none answers, so Caddy sends an empty 200")
	}
	return d.Explanation, nil
}

// serverFor picks by port, then by address. A server on a Unix socket serves where no port fits.
func serverFor(u *url.URL) (*caddyhttp.Server, error) {
	port, _ := strconv.ParseUint(cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme]), 10, 16)
	var best *caddyhttp.Server
	var listeners []string
	bestFit := 0
	for _, server := range runningServers() {
		for _, listen := range server.Listen {
			listeners = append(listeners, listen)
			address, err := caddy.ParseNetworkAddress(caddy.NewReplacer().ReplaceAll(listen, ""))
			fit := 0
			switch {
			case err != nil:
			case address.IsUnixNetwork() || address.IsFdNetwork():
				fit = 1
			case uint(port) < address.StartPort || uint(port) > address.EndPort:
			case address.Host == u.Hostname():
				fit = 4
			case address.Host == "":
				fit = 3
			default:
				fit = 2
			}
			if fit > bestFit {
				best, bestFit = server, fit
			}
		}
	}
	if best == nil {
		return nil, errors.New("no server listens at the URL's port; give the port of one of: " + cmp.Or(strings.Join(listeners, ", "), "none"))
	}
	return best, nil
}

func (d *dryRun) step(name, detail string) {
	d.Steps = append(d.Steps, gate.Step{Name: name, Detail: detail})
}

func (d *dryRun) caveat(text string) { d.Caveats = append(d.Caveats, text) }

// routes reports whether the request's way ends in list.
func (d *dryRun) routes(list caddyhttp.RouteList, outer string, depth int) (ended bool) {
	if depth > maxRouteDepth {
		d.caveat(fmt.Sprintf("routes nest more than %d deep, and are not followed further", maxRouteDepth))
		return true
	}
	for _, route := range list {
		if d.groups[route.Group] {
			continue
		}
		matches, err := route.MatcherSets.AnyMatchWithError(d.r)
		if err != nil {
			d.caveat("a matcher fails, and the error routes are not followed: " + err.Error())
			return true
		} else if !matches {
			continue
		}
		d.groups[route.Group] = route.Group != ""
		for _, handler := range route.Handlers {
			if d.handle(handler, outer+routeName(route), depth+1) {
				return true
			}
		}
		if route.Terminal {
			d.step("handler", "none answers, so Caddy sends an empty 200")
			return true
		}
	}
	return false
}

func (d *dryRun) handle(handler caddyhttp.MiddlewareHandler, where string, depth int) (ended bool) {
	name := caddy.GetModuleName(handler)
	switch h := handler.(type) {
	case *Handler:
		return d.license(h, where)
	case *caddyhttp.Subroute:
		return d.routes(h.Routes, where, depth)
	case *caddyhttp.Invoke:
		if route := d.server.NamedRoutes[h.Name]; route != nil {
			return d.routes(caddyhttp.RouteList{*route}, where, depth)
		}
	case *reverseproxy.Handler:
		if !placement.IsForwardAuth(h) {
			return d.answeredBy(name)
		}
		name = "forward_auth"
	case *fileserver.FileServer:
		if !h.PassThru {
			return d.answeredBy(name)
		}
	}
	switch name {
	case "static_response", "error", "metrics", "license_console", "license_api":
		return d.answeredBy(name)
	case "rewrite", "vars", "map", "headers":
		d.edit(handler, name)
	case "encode", "log_append", "tracing", "templates", "push", "request_body":
	default:
		d.caveat(name + " is not run here; it could answer or change the request, and so change the outcome")
	}
	return false
}

func (d *dryRun) answeredBy(name string) bool {
	d.step("handler", name+" would answer; it is not called")
	return true
}

func (d *dryRun) edit(handler caddyhttp.MiddlewareHandler, name string) {
	before := d.r.Method + " " + d.r.URL.Path
	err := handler.ServeHTTP(d.w, d.r, caddyhttp.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) error {
		d.r = r
		return nil
	}))
	if err != nil {
		d.caveat(name + " fails, and the error routes are not followed: " + err.Error())
	}
	if after := d.r.Method + " " + d.r.URL.Path; after != before {
		d.step(name, before+" becomes "+after)
		if d.Decision != admin.Unguarded {
			d.caveat("a rewrite follows a license block, whose rules see " + before + " and not " + after)
		}
	}
}

func (d *dryRun) license(h *Handler, where string) (ended bool) {
	d.step("license", where+", mode "+cmp.Or(h.Mode, "enforce"))
	e := h.explain(d.r, d.key)
	d.Steps = append(d.Steps, e.Steps...)
	// A denial says more than an observed one, that more than a license, and that more than a public route.
	weight := map[gate.Outcome]int{gate.Public: 1, gate.Preflight: 1, gate.Allowed: 2, gate.WouldDeny: 3, gate.Denied: 4}
	if weight[e.Outcome] > weight[gate.Outcome(d.Decision)] {
		d.Decision, d.Rule = string(e.Outcome), e.Rule
		if e.Denial != nil {
			d.Status, d.Code, d.Message = e.Denial.Status, string(e.Denial.Code), e.Denial.Message
		}
	}
	if e.Outcome == gate.Denied && h.gate.ReturnDenials {
		d.caveat("on_deny error hands the denial to the error routes, which are not followed")
	}
	return e.Answers
}

// explain follows [Handler.ServeHTTP].
func (h *Handler) explain(r *http.Request, key string) *gate.Explanation {
	s := h.stateOf(r.Context())
	if h.page != nil {
		if h.asksPage(s, r) {
			steps := []gate.Step{{Name: "key page", Detail: "the gateway answers this path with the key page"}}
			return &gate.Explanation{Steps: steps, Outcome: gate.Public, Rule: "key_page " + h.page.Path, Answers: true}
		}
		r = h.page.Unseal(r, &s.RequestState)
	}
	return h.gate.Explain(r, &s.RequestState, key)
}

// A discardWriter drops the response.
type discardWriter http.Header

func (u discardWriter) Header() http.Header       { return http.Header(u) }
func (discardWriter) Write(p []byte) (int, error) { return len(p), nil }
func (discardWriter) WriteHeader(int)             {}
