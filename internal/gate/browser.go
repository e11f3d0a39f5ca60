package gate

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/route"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A BrowserSession is one browser's stay, from signing in to signing out. Whatever reads
// the browser's cookie fills it in before [Gate.Serve]. For other clients it is zero.
type BrowserSession struct {
	// ID is never used again once [Gate.EndSession] has had it. It is "" before signing in.
	ID string
	// Unnamed is set for a session that has no ID: its cookie holds a bare key, or it begins with this request.
	Unnamed bool
	// Navigation is set if a person is loading a page, signed in or not.
	Navigation bool
}

// EndSession cuts the open WebSockets and streams of a browser's session, on every node.
func (g *Gate) EndSession(ctx context.Context, id string) {
	if id == "" {
		return
	}
	if hub, ok := g.Hub.Enter(ctx); ok { // or else there are no streams
		defer hub.Leave()
		hub.SignOuts.Add(id, time.Now())
	}
}

// checkSession returns a denial once the stream's browser has signed out.
func (s *stream) checkSession(now time.Time) *denial.Denial {
	if s.session == "" || !s.response.charge.decision.hub.SignOuts.Has(s.session, now) {
		return nil
	}
	return denial.New(denial.MissingLicense, "this browser has signed out")
}

// ownVary is in lower case, so that it goes out as a line of its own.
const ownVary = "vary"

// hideAfterSignOut keeps a browser's cache from showing an answer once the session has ended.
// A page is not stored at all, since Back would show it without asking. It follows [makePrivate].
func (s *RequestState) hideAfterSignOut(h http.Header) {
	switch b := &s.Browser; {
	case b.Navigation && (b.ID != "" || b.Unnamed):
		delete(h, ownCacheControl)
		s.values.caching[0] = "no-store"
		if slices.ContainsFunc(h["Cache-Control"], func(line string) bool { return strings.Contains(line, "no-transform") }) {
			s.values.caching[0] = "no-store, no-transform"
		}
		h["Cache-Control"] = s.values.caching[:]
	case b.ID != "":
		s.values.vary[0] = "Cookie"
		h[ownVary] = s.values.vary[:]
	}
}

func (g *Gate) notesCookies(s *RequestState) bool {
	return g.NoteCookies != nil && (s.Browser.ID != "" || s.Browser.Navigation)
}

// A cookieWatch follows the cookies that a public route sets, such as a sign-on form's.
type cookieWatch struct {
	http.ResponseWriter
	// note is nil once it has been called.
	note func(answer http.Header)
}

// servePublic passes r on. key is the one that r has carried, unchecked, or "".
func (g *Gate) servePublic(w http.ResponseWriter, r *http.Request, s *RequestState, key string, next Next) error {
	if !g.notesCookies(s) && g.Seats == nil {
		return next.ServeHTTP(w, r)
	}
	watch := &cookieWatch{w, func(answer http.Header) {
		g.followPublic(answer, r, s, key)
		if g.notesCookies(s) {
			g.NoteCookies(answer, r, s)
		}
	}}
	defer watch.begin()
	return next.ServeHTTP(watch, r)
}

func (w *cookieWatch) begin() {
	if w.note != nil {
		w.note(w.Header())
		w.note = nil
	}
}

// WriteHeader implements [http.ResponseWriter].
func (w *cookieWatch) WriteHeader(status int) {
	if isFinal(status) {
		w.begin()
	}
	w.ResponseWriter.WriteHeader(status)
}

// Write implements [http.ResponseWriter].
func (w *cookieWatch) Write(data []byte) (int, error) {
	w.begin()
	return w.ResponseWriter.Write(data)
}

// ReadFrom keeps the server's quick way to send a file.
func (w *cookieWatch) ReadFrom(r io.Reader) (int64, error) {
	w.begin()
	return io.Copy(w.ResponseWriter, r)
}

// FlushError serves [http.ResponseController].
func (w *cookieWatch) FlushError() error {
	w.begin()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (w *cookieWatch) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// HasOwnRule reports whether a rule or a cost may single out r with its matcher.
func (g *Gate) HasOwnRule(r *http.Request, s *RequestState) bool {
	defer g.useMatchedURL(r, s).restore()
	variants, err := route.Variants(r.URL)
	if err != nil {
		return true
	}
	routes, err := g.Routes.Any(r, variants, nil)
	return err != nil || len(routes) > len(g.Routes.Unconditional(nil))
}

// A Standing is how a key stands, whatever it is used for.
type Standing struct {
	// Denial is nil for a key that is good.
	Denial *denial.Denial
	// License is set once the key has proved genuine.
	License *verify.License
	Plan    string
}

// Pick returns the first of some readings of a key that is not refused as invalid, or else
// the first. It returns "" for none.
func (g *Gate) Pick(ctx context.Context, readings []string, client string) string {
	if len(readings) == 1 {
		return readings[0]
	}
	for _, key := range readings {
		if d := g.Look(ctx, key, client).Denial; d == nil || d.Code != denial.InvalidLicense {
			return key
		}
	}
	return cmp.Or(readings...)
}

// Look returns a key's standing. It charges nothing, and is no use or denial in
// the metrics or the license's record.
func (g *Gate) Look(ctx context.Context, key, client string) Standing {
	hub, ok := g.Hub.Enter(ctx)
	if !ok {
		return Standing{Denial: notRunning()}
	}
	defer hub.Leave()
	d := g.Decide(ctx, hub, &RequestState{Client: client}, &Input{Key: key, Internal: true})
	standing := Standing{Denial: d.Denial, License: d.License}
	if d.License != nil {
		if terms, err := g.Policy.Terms(d.License); err == nil {
			standing.Plan = terms.Plan
		}
	}
	return standing
}
