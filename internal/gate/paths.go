package gate

import (
	"cmp"
	"net/http"
	"net/url"

	"github.com/tollgate-gateway/tollgate/internal/gate/route"
)

// SentURL returns r's URL as the client sent it, before any rewrite.
func (v *RequestState) SentURL(r *http.Request) *url.URL {
	if v.Origin == nil {
		return r.URL
	}
	return cmp.Or(v.Origin.URL(), r.URL)
}

// asksUsage goes by the path as it was sent, and as a rewrite has left it.
func (g *Gate) asksUsage(r *http.Request, v *RequestState) bool {
	return g.UsagePath != "" && (r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		(r.URL.Path == g.UsagePath || v.SentURL(r).Path == g.UsagePath)
}

// webhookFor returns the webhook that r is for, or nil, and r as the webhook is
// to see it. Keygen's signature covers the URL that it called.
func (g *Gate) webhookFor(r *http.Request, v *RequestState) (http.Handler, *http.Request) {
	if len(g.Webhooks) == 0 {
		return nil, r
	}
	sent := v.SentURL(r)
	hook := g.Webhooks[sent.Path]
	if hook == nil {
		return g.Webhooks[r.URL.Path], r
	}
	delivery := *r
	delivery.URL, delivery.RequestURI = sent, sent.RequestURI()
	return hook, &delivery
}

// readPath returns the readings of the path that the rules judge, and whether r is public.
func (g *Gate) readPath(r *http.Request, v *RequestState) (readings []string, public bool, err error) {
	defer g.useMatchedURL(r, v).restore()
	if readings, err = route.Variants(r.URL); err != nil {
		return nil, false, err
	}
	public, err = g.Public.Every(r, readings)
	return readings, public, err
}

// useMatchedURL gives r the path and query that the rules judge. It edits the
// URL in place, since that is what placeholders and expressions in a matcher read.
func (g *Gate) useMatchedURL(r *http.Request, v *RequestState) savedURL {
	if !g.MatchOriginal {
		return savedURL{}
	}
	u, sent := r.URL, v.SentURL(r)
	saved := savedURL{u, u.Path, u.RawPath, u.RawQuery}
	u.Path, u.RawPath, u.RawQuery = sent.Path, sent.RawPath, sent.RawQuery
	return saved
}

// A savedURL is what [Gate.useMatchedURL] has replaced, if anything.
type savedURL struct {
	url                     *url.URL
	path, rawPath, rawQuery string
}

func (s savedURL) restore() {
	if s.url != nil {
		s.url.Path, s.url.RawPath, s.url.RawQuery = s.path, s.rawPath, s.rawQuery
	}
}
