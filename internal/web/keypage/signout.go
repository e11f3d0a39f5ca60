package keypage

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// SignOut ends a browser's session, and answers r by sending it on to back. Its streams are
// cut and, unless p.KeepSession is set, the application's cookies and storage are cleared.
// The gateway's own cookies stay, so the caller first deletes the one that holds the session.
func (p *Page) SignOut(w http.ResponseWriter, r *http.Request, sessionID, back string) {
	p.Gate.EndSession(r.Context(), sessionID)
	if p.KeepSession {
		redirect(w, back)
		return
	}
	p.expireCookies(w.Header(), r)
	if storageMeans(r) == byScript {
		showClearing(w, back)
		return
	}
	// Its "cookies" would also hit every other host of the domain.
	w.Header().Set("Clear-Site-Data", `"storage"`)
	redirect(w, back)
}

// A means is how an answer can clear a browser's storage.
type means int

const (
	cannotClear means = iota
	byHeader
	byScript
)

// storageMeans goes by Sec-Fetch-Site, which browsers send just where they obey
// Clear-Site-Data, and by Origin, which they send with every post.
func storageMeans(r *http.Request) means {
	switch {
	case r.Header.Get("Sec-Fetch-Site") != "":
		return byHeader
	case browser.IsNavigation(r) && r.Header.Get("Origin") != "":
		return byScript
	}
	return cannotClear
}

// A cookie is deleted only by its name, path and domain, and a request shows no more than
// the names of those for its own path. So for each that the application sets with a path or
// a domain of its own, the browser gets a note: a cookie for the page's path that says them.
const (
	notePrefix      = ownPrefix + "app_"
	noteValuePrefix = browser.SealedPrefix + "app1."
	// maxNotes is for one answer, and maxNote for a name, a path and a domain together.
	maxNotes, maxNote = 8, 512
	// maxExpired is for one sign-out. Chromium keeps 180 cookies for a domain.
	maxExpired = 180
)

// An appCookie is what identifies one of the application's cookies.
type appCookie struct {
	name, path, domain string
	partitioned        bool
}

func (c appCookie) encode() string {
	text := c.name + ";" + c.path + ";" + c.domain
	if c.partitioned {
		text += ";partitioned"
	}
	return noteValuePrefix + base64.RawURLEncoding.EncodeToString([]byte(text))
}

func decodeNote(value string) (c appCookie, ok bool) {
	encoded, ok := strings.CutPrefix(value, noteValuePrefix)
	text, err := base64.RawURLEncoding.DecodeString(encoded)
	parts := strings.SplitN(string(text), ";", 4)
	if !ok || err != nil || len(parts) < 3 || len(text) > 2*maxNote {
		return c, false
	}
	return appCookie{parts[0], parts[1], parts[2], len(parts) == 4}, true
}

// expire writes the name itself, since browsers keep names that net/http refuses, such as a[b].
func (c appCookie) expire(answer http.Header, r *http.Request) {
	if c.name == "" || strings.ContainsFunc(c.name, func(r rune) bool { return r < ' ' || r == '=' || r == 0x7f }) {
		return
	}
	attributes := browser.NewCookie(r, "x", "", c.path, -1)
	attributes.Domain, attributes.Partitioned = c.domain, c.partitioned
	attributes.Secure = attributes.Secure || c.partitioned || strings.HasPrefix(c.name, "__Host-") || strings.HasPrefix(c.name, "__Secure-")
	if attributes.Valid() == nil {
		answer.Add("Set-Cookie", c.name+strings.TrimPrefix(attributes.String(), "x"))
	}
}

// NoteCookies adds notes for the cookies that the application's answer to r sets or deletes,
// and the session cookie of a block that needs one.
func (p *Page) NoteCookies(answer http.Header, r *http.Request, request *gate.RequestState) {
	if p.hasOwnSessions() && request.Browser.ID == "" && request.Outcome == gate.Allowed {
		startSession(answer, r)
	}
	if p.KeepSession {
		return
	}
	notes := 0
	for _, line := range answer["Set-Cookie"] {
		pair, rest, _ := strings.Cut(line, ";")
		name, value, _ := strings.Cut(pair, "=")
		set, err := http.ParseSetCookie("x=;" + rest)
		if err != nil || strings.HasPrefix(value, browser.SealedPrefix) || notes == maxNotes {
			continue
		}
		c := appCookie{strings.TrimSpace(name), set.Path, set.Domain, set.Partitioned}
		if !strings.HasPrefix(c.path, "/") { // a browser then takes the folder of the request
			sent := request.SentURL(r).EscapedPath()
			c.path = cmp.Or(sent[:max(strings.LastIndexByte(sent, '/'), 0)], "/")
		}
		if c.path == "/" && c.domain == "" && !c.partitioned || len(c.name)+len(c.path)+len(c.domain) > maxNote {
			continue
		}
		value = c.encode()
		sum := sha256.Sum256([]byte(value))
		note := browser.NewCookie(r, notePrefix+hex.EncodeToString(sum[:4]), value, p.cookiePath(), 0)
		note.MaxAge, note.Expires = set.MaxAge, set.Expires                      // it goes when the cookie does
		if line := note.String(); !slices.Contains(answer["Set-Cookie"], line) { // or another block has added it
			answer.Add("Set-Cookie", line)
			notes++
		}
	}
}

// expireCookies deletes the application's cookies: those that r shows, and those that it has notes of.
func (p *Page) expireCookies(answer http.Header, r *http.Request) {
	var noted, shown []appCookie
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			if c, ok := decodeNote(value); ok && strings.HasPrefix(name, notePrefix) {
				noted = append(noted, c, appCookie{name: name, path: p.cookiePath()})
			} else if name != p.Cookie && !strings.HasPrefix(value, browser.SealedPrefix) {
				shown = append(shown, appCookie{name: name, path: "/"})
			}
			if len(noted)+len(shown) >= maxExpired {
				break
			}
		}
	}
	// A script may have set a cookie for the application's folder, which leaves no note.
	all := slices.Concat(shown, noted)
	if folder := p.cookiePath()[:strings.LastIndexByte(p.cookiePath(), '/')]; folder != "" && !strings.HasPrefix(folder, "/.") {
		for _, c := range shown {
			all = append(all, appCookie{name: c.name, path: folder}, appCookie{name: c.name, path: folder + "/"})
		}
	}
	for _, c := range all[:min(len(all), maxExpired)] {
		c.expire(answer, r)
	}
}
