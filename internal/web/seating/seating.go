// Package seating tells a block's users apart, for its seats: by the gateway's own
// cookie ([Browser]), by the application's session cookie ([Session]), or by a header
// that a login in front has set ([Header]). Each implements [gate.Users].
package seating

import (
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// Browser counts browsers. One gets its cookie from [SetCookie] as it opens a page, and
// takes a seat only when it comes back with that. So a client that keeps no cookie takes none.
type Browser struct{}

// Identify implements [gate.Users].
func (Browser) Identify(r *http.Request) []seats.ID { return cookieIDs(r) }

// Unidentified implements [gate.Users].
func (Browser) Unidentified() *denial.Denial {
	return denial.New(denial.SeatRequired, "this application counts its users by a cookie, and the request has none; open it in a browser that keeps cookies")
}

// SignedIn implements [gate.Users].
func (Browser) SignedIn(*http.Request) bool { return true }

// Describe implements [gate.Users].
func (Browser) Describe(r *http.Request, client, _ string) seats.User {
	return seats.User{Label: describeClient(r, client), Background: isBackground(r)}
}

// Follow implements [gate.Users]. It gives the cookie with a public page, whose scripts may need a seat.
func (Browser) Follow(answer http.Header, r *http.Request) gate.SessionChange {
	opensPage := browser.IsNavigation(r)
	if opensPage && r.Method == http.MethodGet && !HasCookie(r) {
		SetCookie(answer, r)
	}
	return gate.SessionChange{Returned: opensPage}
}

// Header counts the values of the header of this name, in any letter case.
type Header string

func (h Header) value(r *http.Request) string {
	if values := r.Header[string(h)]; len(values) == 1 {
		return strings.TrimSpace(values[0])
	}
	return "" // of two, one is not the login's
}

// Identify implements [gate.Users].
func (h Header) Identify(r *http.Request) []seats.ID {
	if user := h.value(r); user != "" {
		return []seats.ID{seats.NewID('h', strings.ToLower(user))}
	}
	return nil
}

// Unidentified implements [gate.Users].
func (h Header) Unidentified() *denial.Denial {
	return denial.New(denial.SeatRequired, "the request names no user; log in first, so that it has one "+string(h)+" header")
}

// SignedIn implements [gate.Users].
func (Header) SignedIn(*http.Request) bool { return true }

// Describe implements [gate.Users].
func (h Header) Describe(r *http.Request, _, session string) seats.User {
	return seats.User{Label: h.value(r), Background: isBackground(r), Browser: new(seats.NewID('s', session+"\n"+strings.ToLower(h.value(r))))}
}

// Follow implements [gate.Users].
func (Header) Follow(_ http.Header, r *http.Request) gate.SessionChange {
	return gate.SessionChange{Returned: browser.IsNavigation(r)}
}

// isBackground reports whether a page has made r by itself.
func isBackground(r *http.Request) bool {
	return strings.HasPrefix(r.UserAgent(), "Mozilla/") && !browser.IsNavigation(r)
}

// describeClient returns such as "Firefox on Windows at 192.0.2.7".
func describeClient(r *http.Request, client string) string {
	first := func(marks ...string) string { // in pairs, with the name second
		for i := 0; i < len(marks); i += 2 {
			if strings.Contains(r.UserAgent(), marks[i]) {
				return marks[i+1]
			}
		}
		return ""
	}
	text := first("Edg", "Edge", "OPR/", "Opera", "Firefox/", "Firefox", "Chrome/", "Chrome", "Safari/", "Safari", "Trident/", "Internet Explorer", "", "A program")
	if system := first("Windows", "Windows", "Android", "Android", "iPhone", "iPhone", "iPad", "iPad", "Macintosh", "macOS", "CrOS", "ChromeOS", "Linux", "Linux"); system != "" {
		text += " on " + system
	}
	if client != "" {
		text += " at " + client
	}
	return text
}
