package placement

import (
	"net/http"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// AnyPath is for a proxy that asks at the client's own path.
const AnyPath = "/"

// answering is what a walker notes for the blocks of one server that answer a proxy.
type answering struct {
	blocks  []place
	askedAt string
	// answersAll has the sites in which every request gets a verdict or an error.
	answersAll map[string]bool
	// admitsEarly is set by a fixed 200 with no block before it.
	admitsEarly bool
}

// inspectBesideAnswering looks at a handler whose route has the matchers in sets.
func (w *walker) inspectBesideAnswering(handler caddyhttp.MiddlewareHandler, sets caddyhttp.MatcherSets, at place) {
	refuses := false
	switch h := handler.(type) {
	case *caddyhttp.StaticError:
		refuses = true
	case *caddyhttp.StaticResponse:
		refuses = h.Abort || h.StatusCode.Int() >= http.StatusBadRequest
		w.admitsEarly = w.admitsEarly || !refuses && !at.guarded && h.StatusCode.Int() <= http.StatusOK
	}
	w.answersAll[at.site] = w.answersAll[at.site] || refuses && !at.narrowed
	if at.answered && (refuses && at.narrowed || guardName(handler, sets) != "") {
		w.warn("in the site %s, basic_auth or a rule that refuses requests comes after the block with forward_auth, so it never runs; "+
			"put it in the proxy, or write it as a require line", at.site)
	}
}

// inspectAnswering finds the questions that no route of the server at listen would take.
func (w *walker) inspectAnswering(listen string) {
	const advice = "a proxy's question that misses the block with forward_auth in the site %s gets an empty 200, which admits the request; "
	for _, at := range w.blocks {
		switch {
		case !w.answersAll[at.site]:
			w.warn(advice+"remove the matchers around the block, or end the site with `respond 403`", at.site)
		case !w.answersAll[listen]:
			w.warn(advice+"write the site's address as :<port>, with `bind 127.0.0.1` if need be", at.site)
		case at.diverted != nil && mayMatch(at.diverted, w.askedAt, w.askedAt == AnyPath):
			w.warn("another site or handle on %s may take a proxy's question before the block with forward_auth does, and its 200 admits the request; give it a port of its own", listen)
		}
	}
	if w.askedAt == AnyPath && w.admitsEarly {
		w.warn("a respond directive on %s answers before the block with `forward_auth envoy`, and Envoy takes its 200 for a yes to that path; use `ready_endpoint`, or another port", listen)
	}
	w.blocks, w.askedAt, w.admitsEarly = nil, "", false
}
