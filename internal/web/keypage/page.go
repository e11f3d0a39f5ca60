// Package keypage asks a browser for its license key and keeps the key in a
// sealed cookie. [Page.Unseal] goes before the gate, [Page.Deny] answers for
// it, and [Page.Serve] takes the form.
package keypage

import (
	"context"
	"errors"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keytext"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// A Page is the key page of one gate. It must not be changed once it serves.
type Page struct {
	Gate *gate.Gate
	// Cookie is the name of a cookie that Gate takes keys from.
	Cookie string
	// Path is where the form posts.
	Path     string
	BuyURL   string
	Lifetime time.Duration
	// Template replaces the built-in page, if it is not nil.
	Template *template.Template

	sealer browser.Sealer
}

func (p *Page) secret(ctx context.Context) ([]byte, error) {
	hub, ok := p.Gate.Hub.Enter(ctx)
	if !ok {
		return nil, state.ErrNotRunning
	}
	defer hub.Leave()
	return hub.Secret(), nil
}

// cookieProblems says why a cookie does not open.
var cookieProblems = map[error]string{
	browser.ErrEnded:   "Your sign-in has ended; enter the key again.",
	browser.ErrForeign: "The key saved in this browser cannot be read; enter it again.",
	browser.ErrNewer:   "The key in this browser was saved by a newer version of the gateway; enter it again.",
}

// sealedCookieKey is the context key of a sealedCookie.
type sealedCookieKey struct{}

// A sealedCookie says that the request came with a sealed cookie, and why it did not open.
type sealedCookie struct{ err error }

// Unseal puts the key in place of a sealed cookie, for the gate to take. One
// that does not open counts as no key. Other cookies stay as they are.
func (p *Page) Unseal(r *http.Request) *http.Request {
	var found *sealedCookie
	lines := r.Header["Cookie"]
	for i, line := range lines {
		if !strings.Contains(line, browser.SealedPrefix) {
			continue
		}
		pairs := strings.Split(line, ";")
		for j, pair := range pairs {
			name, value, _ := strings.Cut(pair, "=")
			value = strings.Trim(value, `" `)
			if strings.TrimSpace(name) != p.Cookie || !strings.HasPrefix(value, browser.SealedPrefix) {
				continue
			}
			secret, err := p.secret(r.Context())
			if err != nil {
				return r // the gate refuses for the same reason
			}
			key, err := p.sealer.Open(secret, p.Cookie, value, time.Now())
			pairs[j] = name + "=" + url.PathEscape(key)
			found = &sealedCookie{err}
		}
		lines = slices.Clone(lines) // a logger may hold the original
		lines[i] = strings.Join(pairs, ";")
	}
	if found == nil {
		return r
	}
	r.Header["Cookie"] = lines
	if !isNavigation(r) {
		return r
	}
	return r.WithContext(context.WithValue(r.Context(), sealedCookieKey{}, found))
}

// Deny shows d as a page if a person is there to read it, and reports whether
// it did. asked is the URL as the browser knows it.
func (p *Page) Deny(w http.ResponseWriter, r *http.Request, asked *url.URL, d *denial.Denial) bool {
	if !isNavigation(r) {
		return false
	}
	v := viewOf(d)
	v.Return = wayBack(r, asked)
	cookie, _ := r.Context().Value(sealedCookieKey{}).(*sealedCookie)
	v.SignedIn = cookie != nil && cookie.err == nil
	if d.Code == denial.MissingLicense {
		v.Problem = ""
		if cookie != nil && cookie.err != nil {
			v.Problem = cookieProblems[cookie.err]
		}
	}
	p.refuse(w, d, v)
	return true
}

// Serve answers a request for p.Path.
func (p *Page) Serve(w http.ResponseWriter, r *http.Request, request *gate.RequestState) {
	request.Outcome = gate.Public
	denial.SkipBody(w, r)
	var d *denial.Denial
	back := sameSite(request.SentURL(r).Query().Get("return"))
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		v := view{Title: askTitle, Return: back, AskKey: true, SignedIn: p.signedIn(r)}
		if v.SignedIn {
			v.Title = "A license key is saved in this browser"
		}
		p.show(w, http.StatusOK, v)
		return
	case http.MethodPost:
		if d = readForm(w, r); d != nil {
			break
		}
		back = sameSite(r.PostForm.Get("return"))
		if r.PostForm.Has("sign_out") {
			http.SetCookie(w, browser.NewCookie(r, p.Cookie, "", "/", -1))
		} else if d = p.signIn(w, r, request); d != nil {
			break
		}
		// http.Redirect would clean the path, and so change the address asked for.
		w.Header().Set("Location", back)
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusSeeOther)
		return
	default:
		w.Header().Set("Allow", "GET, HEAD, POST")
		d = denial.New(denial.BadRequest, "the key page takes GET and POST")
		d.Status = http.StatusMethodNotAllowed
	}
	request.Outcome, request.Denial = gate.Denied, d
	if !isNavigation(r) {
		d.Write(w, r)
		return
	}
	v := viewOf(d)
	v.Return = back
	v.AskKey = true
	v.SignedIn = p.signedIn(r)
	p.refuse(w, d, v)
}

func (p *Page) signedIn(r *http.Request) bool {
	c, err := r.Cookie(p.Cookie)
	if err != nil || !strings.HasPrefix(c.Value, browser.SealedPrefix) {
		return err == nil && c.Value != ""
	}
	secret, err := p.secret(r.Context())
	if err == nil {
		_, err = p.sealer.Open(secret, p.Cookie, c.Value, time.Now())
	}
	return err == nil
}

func readForm(w http.ResponseWriter, r *http.Request) *denial.Denial {
	switch err := browser.ReadForm(w, r); {
	case errors.Is(err, browser.ErrCrossSite):
		d := denial.New(denial.BadRequest, err.Error()+"; enter the key on this page")
		d.Status = http.StatusForbidden
		return d
	case err != nil:
		return denial.New(denial.BadRequest, err.Error()+"; paste only the key")
	}
	return nil
}

// signIn checks the posted key, free of charge, and sets the cookie.
func (p *Page) signIn(w http.ResponseWriter, r *http.Request, request *gate.RequestState) *denial.Denial {
	key := keytext.Find(r.PostForm.Get("key"))
	if key == "" {
		return denial.New(denial.MissingLicense, "the field was empty; paste your license key into it")
	}
	secret, err := p.secret(r.Context())
	if err != nil {
		return denial.Unavailable("the key cannot be saved at the moment", err)
	}
	value := p.sealer.Seal(secret, p.Cookie, key, time.Now().Add(p.Lifetime))
	if !browser.Fits(p.Cookie, value) {
		return denial.New(denial.BadRequest, "this text is too long for a browser's cookie; paste only the key, or ask the vendor for a shorter one")
	}
	answer := p.Gate.Ask(r.Context(), gate.Question{Key: key, Client: request.Client})
	// Entitlements and costs depend on the path, so the page asked for decides on them.
	if d := answer.Denial; d != nil && d.Code != denial.FeatureDisabled && d.Code != denial.UsageLimitExceeded {
		return d
	}
	request.License = answer.License
	http.SetCookie(w, browser.NewCookie(r, p.Cookie, value, "/", p.Lifetime))
	return nil
}
