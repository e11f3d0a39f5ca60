package account

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// The page's cookies. Each is sealed under its own name, and holds JSON.
const (
	// CookiePrefix begins their names.
	CookiePrefix   = "tollgate_account"
	sessionCookie  = CookiePrefix
	checkoutCookie = CookiePrefix + "_checkout"
	// formCookie is a [browser.Form]'s, and holds only random text.
	formCookie = CookiePrefix + "_form"

	cookieFormat = 1
)

var ownCookies = []credential.Carrier{
	{Kind: credential.Cookie, Name: sessionCookie}, {Kind: credential.Cookie, Name: checkoutCookie}, {Kind: credential.Cookie, Name: formCookie},
}

// MayHaveCookies is a cheap test of whether r has any of the page's cookies. A browser
// also sends them for the paths below the page's.
func MayHaveCookies(r *http.Request) bool {
	return slices.ContainsFunc(r.Header["Cookie"], func(line string) bool { return strings.Contains(line, CookiePrefix) })
}

// RemoveCookies takes the page's cookies off a request that goes on to the upstream.
func RemoveCookies(r *http.Request) {
	_, _ = new(credential.Taken).Key(r, nil, ownCookies) // what they held is of no interest
}

// An envelope is a cookie's text.
type envelope[T any] struct {
	Format int `json:"v"`
	Value  T   `json:"value"`
}

// setCookie reports whether the browser will keep it.
func setCookie[T session | checkout](in *request, name string, value T, lifetime time.Duration) bool {
	text, _ := json.Marshal(envelope[T]{cookieFormat, value}) // texts and numbers always encode
	sealed := in.sealer.Seal(in.hub.Secret(), name, string(text), in.now.Add(lifetime))
	if !browser.Fits(name, sealed) {
		return false
	}
	http.SetCookie(in.w, browser.NewCookie(in.r, name, sealed, in.path(), lifetime))
	return true
}

// readCookie takes one that has ended, is foreign or has a newer format for none.
func readCookie[T session | checkout](in *request, name string) (value T, ok bool) {
	if !isPageLoad(in.r) {
		return value, false
	}
	for _, c := range in.r.CookiesNamed(name) {
		text, err := in.sealer.Open(in.hub.Secret(), name, c.Value, in.now)
		var e envelope[T]
		if err == nil && json.Unmarshal([]byte(text), &e) == nil && e.Format == cookieFormat {
			return e.Value, true
		}
	}
	return value, false
}

func (in *request) deleteCookie(name string) {
	if len(in.r.CookiesNamed(name)) > 0 {
		http.SetCookie(in.w, browser.NewCookie(in.r, name, "", in.path(), -1))
	}
}
