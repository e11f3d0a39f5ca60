package gate

import (
	"cmp"
	"net/http"
	"net/url"
)

// SentURL returns r's URL as the client sent it, before any rewrite.
func (s *RequestState) SentURL(r *http.Request) *url.URL {
	if s.Origin == nil {
		return r.URL
	}
	return cmp.Or(s.Origin.URL(), r.URL)
}

// asksUsage goes by the path as it was sent, and as a rewrite has left it.
func (g *Gate) asksUsage(r *http.Request, s *RequestState) bool {
	return g.UsagePath != "" && (r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		(r.URL.Path == g.UsagePath || s.SentURL(r).Path == g.UsagePath)
}

// findWebhook returns the webhook that r is for, or nil, and r as the webhook is
// to see it. An issuer's signature may cover the URL that it called.
func (g *Gate) findWebhook(r *http.Request, s *RequestState) (http.Handler, *http.Request) {
	if len(g.Webhooks) == 0 {
		return nil, r
	}
	sent := s.SentURL(r)
	hook := g.Webhooks[sent.Path]
	if hook == nil {
		return g.Webhooks[r.URL.Path], r
	}
	delivery := *r
	delivery.URL, delivery.RequestURI = sent, sent.RequestURI()
	return hook, &delivery
}

// useMatchedURL gives r the path and query that the rules match. It edits the
// URL in place, since that is what placeholders and expressions in a matcher read.
func (g *Gate) useMatchedURL(r *http.Request, s *RequestState) savedURL {
	if !g.MatchOriginal {
		return savedURL{}
	}
	u, sent := r.URL, s.SentURL(r)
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
