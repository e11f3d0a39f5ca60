package console

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
)

// A session has two halves, and each is useless alone. The cookie is out of every
// script's reach, but the browser sends it for any page of the origin. The tab's
// secret is given only to the page that has shown the token. It travels in
// tabHeader, which another site cannot send, so it also stops forged requests.
const (
	tabHeader   = "X-Console-Tab"
	sessionLife = 12 * time.Hour
	// lockWait bounds what a Redis that hangs adds to a call.
	lockWait = time.Second
)

// A session is one browser's. All of its tabs that have signed in share it.
type session struct {
	id      string
	expires time.Time
}

// sessions signs and checks them. Nothing is stored but the sign-outs.
type sessions struct {
	// The signatures depend on the token, so that they end with it, and on the
	// gateway's secret, so that a cookie is no help in guessing the token.
	token  bearer.Token
	secret []byte
	ended  store.Locks
	now    time.Time
}

func (c *Console) sessions(hub *state.Handle) sessions {
	return sessions{token: c.token, secret: hub.Secret(), ended: hub.Locks(), now: time.Now()}
}

func (s sessions) sign(purpose, text string) string {
	mac := hmac.New(sha256.New, s.secret)
	mac.Write(s.token[:])
	mac.Write([]byte("tollgate console 1 " + purpose + " " + text))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func (s sessions) cookieValue(of *session) string {
	text := of.id + "." + strconv.FormatInt(of.expires.Unix(), 10)
	return text + "." + s.sign("cookie", text)
}

func (s sessions) tabSecret(of *session) string { return s.sign("tab", of.id) }

// parse returns nil unless value is that of a genuine cookie that has not expired.
func (s sessions) parse(value string) *session {
	id, rest, _ := strings.Cut(value, ".")
	expiry, _, _ := strings.Cut(rest, ".")
	seconds, err := strconv.ParseInt(expiry, 10, 64)
	found := &session{id, time.Unix(seconds, 0)}
	if err != nil || !hmac.Equal([]byte(value), []byte(s.cookieValue(found))) || !s.now.Before(found.expires) {
		return nil
	}
	return found
}

// inCookies returns the live sessions whose cookies r has. Paths that overlap can give several.
func (s sessions) inCookies(r *http.Request) (live []*session) {
	for _, cookie := range r.CookiesNamed(cookieName(r)) {
		if found := s.parse(cookie.Value); found != nil && !s.hasEnded(r.Context(), found) {
			live = append(live, found)
		}
	}
	return live
}

// find returns the session of which r has the cookie and tab is the secret, or nil.
func (s sessions) find(r *http.Request, tab string) *session {
	for _, found := range s.inCookies(r) {
		if hmac.Equal([]byte(tab), []byte(s.tabSecret(found))) {
			return found
		}
	}
	return nil
}

// start keeps the id of the browser's session, if it has one, so that its other tabs stay signed in.
func (s sessions) start(r *http.Request) *session {
	started := &session{rand.Text(), s.now.Add(sessionLife)}
	if live := s.inCookies(r); live != nil {
		started.id = live[0].id
	}
	return started
}

func endMark(of *session) cache.Digest { return cache.Sum("console sign-out " + of.id) }

func (s sessions) end(ctx context.Context, of *session) error {
	_, err := s.ended.TryLock(ctx, endMark(of), sessionLife)
	return err
}

// hasEnded says no while the store is down, since that is when the console is
// needed most, and a browser that has signed out no longer has the cookie.
func (s sessions) hasEnded(ctx context.Context, of *session) bool {
	ctx, cancel := context.WithTimeout(ctx, lockWait)
	defer cancel()
	ended, err := s.ended.Locked(ctx, []cache.Digest{endMark(of)})
	return err == nil && ended[0]
}

// cookieName differs by port, as a cookie's scope does not.
func cookieName(r *http.Request) string {
	sum := sha256.Sum256([]byte(r.Host))
	return fmt.Sprintf("tollgate_console_%x", sum[:4])
}

// A cookieScope is the page's address as the browser knows it, before any proxy or rewrite.
type cookieScope struct {
	Path  string `json:"path"`
	HTTPS bool   `json:"https"`
}

// emptyCookie returns the session's cookie for the scope that the call gives.
func emptyCookie(in *call) (*http.Cookie, error) {
	scope, err := customers.Decode[cookieScope](in.fields)
	if err != nil {
		return nil, err
	}
	cookie := &http.Cookie{
		Name: cookieName(in.r), Path: scope.Path,
		HttpOnly: true, SameSite: http.SameSiteStrictMode, Secure: scope.HTTPS,
	}
	if !strings.HasPrefix(scope.Path, "/") || cookie.Valid() != nil {
		return nil, badRequest(errors.New("path: want the page's path, with no semicolon"))
	}
	return cookie, nil
}

type signedIn struct {
	Tab string `json:"tab"`
}

func (c *Console) signIn(in *call) error {
	if in.session != nil { // or it would never expire
		return badRequest(errors.New("signing in takes the token, not a session"))
	}
	cookie, err := emptyCookie(in)
	if err != nil {
		return err
	}
	s := c.sessions(in.service.Handle)
	started := s.start(in.r)
	cookie.Value = s.cookieValue(started)
	cookie.MaxAge = int(sessionLife / time.Second)
	http.SetCookie(in.w, cookie)
	return answer(in.w, signedIn{s.tabSecret(started)})
}

func (c *Console) signOut(in *call) error {
	cookie, err := emptyCookie(in)
	if err != nil {
		return err
	}
	cookie.MaxAge = -1
	http.SetCookie(in.w, cookie)
	if in.session != nil {
		if err := c.sessions(in.service.Handle).end(in.r.Context(), in.session); err != nil {
			return fmt.Errorf("this browser is signed out, but a copy of its session would work until it expires: %w", err)
		}
	}
	return answer(in.w, struct{}{})
}
