package seating

import (
	"crypto/rand"
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// A seat cookie holds a token, which is no credential: a made-up one is just another user.
// The token's start is in the cookie's name. So two tabs that open at once leave two cookies,
// and the later request, which has both, finds the seat that the earlier one has taken.
const (
	cookiePrefix = "tollgate-seat-"
	valuePrefix  = browser.SealedPrefix + "seat1."
	tokenSize    = 26
)

func tokenID(token string) seats.ID { return seats.NewID('c', token) }

// cookieIDs returns the ids in r's oldest seat cookies.
func cookieIDs(r *http.Request) (ids []seats.ID) {
	for name, value := range browser.Cookies(r) {
		token, ok := strings.CutPrefix(value, valuePrefix)
		if ok && len(token) == tokenSize && strings.HasPrefix(name, cookiePrefix) && len(ids) < seats.MaxIDs-1 {
			ids = append(ids, tokenID(token))
		}
	}
	return ids
}

// HasCookie reports whether r has a seat cookie.
func HasCookie(r *http.Request) bool { return cookieIDs(r) != nil }

// SetCookie gives the browser that has sent r a seat cookie, and returns the id in it.
func SetCookie(answer http.Header, r *http.Request) seats.ID {
	token := rand.Text()[:tokenSize]
	c := browser.NewCookie(r, cookiePrefix+strings.ToLower(token[:6]), valuePrefix+token, "/", browser.MaxLifetime)
	if c.Secure { // so that a sign-on form, posted by another site, is known too
		c.SameSite = http.SameSiteNoneMode
	}
	answer.Add("Set-Cookie", c.String())
	return tokenID(token)
}
