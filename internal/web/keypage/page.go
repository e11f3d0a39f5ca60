// Package keypage asks a browser for its license key and keeps the key in a
// sealed cookie. [Page.Unseal] goes before the gate, [Page.Deny] answers for
// it, and [Page.Serve] takes the form.
package keypage

import (
	"bytes"
	"context"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

const (
	// maxCookie is the most that browsers keep of a cookie's name and value.
	maxCookie = 4096
	maxForm   = 64 << 10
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

	origins http.CrossOriginProtection
	latest  atomic.Pointer[sealer]
}

func (p *Page) sealer(ctx context.Context) (*sealer, error) {
	hub, ok := p.Gate.Hub.Enter(ctx)
	if !ok {
		return nil, state.ErrNotRunning
	}
	defer hub.Leave()
	secret := hub.Secret()
	if s := p.latest.Load(); s != nil && bytes.Equal(s.secret, secret) {
		return s, nil
	}
	s, err := newSealer(secret)
	if err == nil {
		p.latest.Store(s)
	}
	return s, err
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
		if !strings.Contains(line, family) {
			continue
		}
		pairs := strings.Split(line, ";")
		for j, pair := range pairs {
			name, value, _ := strings.Cut(pair, "=")
			value = strings.Trim(value, `" `)
			if strings.TrimSpace(name) != p.Cookie || !strings.HasPrefix(value, family) {
				continue
			}
			s, err := p.sealer(r.Context())
			if err != nil {
				return r // the gate refuses for the same reason
			}
			key, err := s.open(p.Cookie, value, time.Now())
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
			v.Problem = sentence(cookie.err.Error())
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
		if d = p.readForm(w, r); d != nil {
			break
		}
		back = sameSite(r.PostForm.Get("return"))
		if r.PostForm.Has("sign_out") {
			http.SetCookie(w, p.cookie(r, "", -1))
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
	if err != nil || !strings.HasPrefix(c.Value, family) {
		return err == nil && c.Value != ""
	}
	s, err := p.sealer(r.Context())
	if err == nil {
		_, err = s.open(p.Cookie, c.Value, time.Now())
	}
	return err == nil
}

func (p *Page) readForm(w http.ResponseWriter, r *http.Request) *denial.Denial {
	if p.origins.Check(r) != nil {
		d := denial.New(denial.BadRequest, "the form was sent from another site, so nothing was changed; enter the key on this page")
		d.Status = http.StatusForbidden
		return d
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	if r.ParseForm() != nil { // its error may quote the key
		return denial.New(denial.BadRequest, "the form is damaged or larger than 64 KiB; paste only the key")
	}
	return nil
}

// signIn checks the posted key, free of charge, and sets the cookie.
func (p *Page) signIn(w http.ResponseWriter, r *http.Request, request *gate.RequestState) *denial.Denial {
	key := tidy(r.PostForm.Get("key"))
	if key == "" {
		return denial.New(denial.MissingLicense, "the field was empty; paste your license key into it")
	}
	s, err := p.sealer(r.Context())
	if err != nil {
		return denial.Unavailable("the key cannot be saved at the moment", err)
	}
	value := s.seal(p.Cookie, key, time.Now().Add(p.Lifetime))
	if len(p.Cookie)+len("=")+len(value) > maxCookie {
		return denial.New(denial.BadRequest, "this text is too long for a browser's cookie; paste only the key, or ask the vendor for a shorter one")
	}
	answer := p.Gate.Ask(r.Context(), gate.Question{Key: key, Client: request.Client})
	// Entitlements and costs depend on the path, so the page asked for decides on them.
	if d := answer.Denial; d != nil && d.Code != denial.FeatureDisabled && d.Code != denial.UsageLimitExceeded {
		return d
	}
	request.License = answer.License
	http.SetCookie(w, p.cookie(r, value, int(p.Lifetime/time.Second)))
	return nil
}

func (p *Page) cookie(r *http.Request, value string, maxAge int) *http.Cookie {
	// A forged X-Forwarded-Proto only makes the forger's own cookie stricter.
	secure := r.TLS != nil || strings.HasPrefix(r.Header.Get("X-Forwarded-Proto"), "https") ||
		strings.HasPrefix(p.Cookie, "__Host-") || strings.HasPrefix(p.Cookie, "__Secure-")
	// Lax keeps the user signed in on following a link from another site.
	return &http.Cookie{Name: p.Cookie, Value: value, Path: "/", MaxAge: maxAge, HttpOnly: true, Secure: secure, SameSite: http.SameSiteLaxMode}
}
