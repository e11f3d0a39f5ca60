package seating

import (
	"net/http"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// Session counts the application's sessions, by the cookie of this name. Some applications
// change that with every answer. So a browser also gets a seat cookie, which then stands
// for all its sessions, and a renewal costs no write.
type Session string

func (s Session) value(r *http.Request) string {
	for name, value := range browser.Cookies(r) {
		if name == string(s) && value != "" {
			return value
		}
	}
	return ""
}

func sessionID(value string) seats.ID { return seats.NewID('a', value) }

// Identify implements [gate.Users]. A seat cookie comes first, since an application may
// give everyone the same cookie before a login.
func (s Session) Identify(r *http.Request) []seats.ID {
	ids := cookieIDs(r)
	if value := s.value(r); value != "" && ids == nil {
		ids = append(ids, sessionID(value))
	}
	return ids
}

// Unidentified implements [gate.Users]. A user has to reach the login page to get a session.
func (Session) Unidentified() *denial.Denial { return nil }

// SignedIn implements [gate.Users].
func (s Session) SignedIn(r *http.Request) bool { return s.value(r) != "" }

// Describe implements [gate.Users].
func (s Session) Describe(r *http.Request, client, session string) seats.User {
	user := Browser{}.Describe(r, client, session)
	user.Alias = new(sessionID(s.value(r)))
	return user
}

// Follow implements [gate.Users].
func (s Session) Follow(answer http.Header, r *http.Request) (change gate.SessionChange) {
	next, set := s.setBy(answer)
	if !set && !browser.IsNavigation(r) { // such an answer may be shared by a cache
		return change
	}
	change.Ended = set && next == ""
	change.Returned = !change.Ended
	if sent := s.value(r); !change.Ended && !HasCookie(r) && sent+next != "" {
		change.Renamed = []seats.ID{SetCookie(answer, r)}
		if set { // for a client that keeps no cookie but the application's
			change.Renamed = append(change.Renamed, sessionID(next))
		}
	}
	return change
}

// setBy returns the value that an answer gives the cookie, which is "" if it only deletes it.
// An application may delete the cookie of one path as it sets that of another.
func (s Session) setBy(answer http.Header) (value string, set bool) {
	byPlace := map[[2]string]string{}
	for _, line := range answer["Set-Cookie"] {
		pair, attributes, _ := strings.Cut(line, ";")
		name, text, _ := strings.Cut(pair, "=")
		if strings.TrimSpace(name) != string(s) {
			continue
		}
		c, err := http.ParseSetCookie("name=value;" + attributes) // browsers take values that Go does not
		if err != nil {
			continue
		}
		text = strings.Trim(text, `" `)
		if c.MaxAge < 0 || c.MaxAge == 0 && !c.Expires.IsZero() && c.Expires.Before(time.Now()) {
			text = ""
		}
		byPlace[[2]string{c.Domain, c.Path}] = text
	}
	for _, text := range byPlace {
		value = max(value, text)
	}
	return value, len(byPlace) > 0
}
