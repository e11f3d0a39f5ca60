package keypage

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

// A browser keeps cookies by host, whatever the port, so two products may both want the
// name in [Page.Cookie]. The first gets it. The other's key goes under a second name: that
// one, secondMark and the product's tag. Both are sealed under the first name.
const secondMark = "~"

// ownPrefix begins the names of the page's other cookies.
const ownPrefix = "tollgate_"

func digest(secret []byte, size int, parts ...string) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("tollgate key page 1\x00" + strings.Join(parts, "\x00")))
	return hex.EncodeToString(mac.Sum(nil)[:size])
}

// tag tells this product from others on the host, and is the same on every node.
func (p *Page) tag(secret []byte) string {
	parts := []string{"product", p.Path}
	for _, scope := range p.Gate.Scopes {
		parts = append(append(parts, scope.Source), scope.Products...)
	}
	return digest(secret, 4, parts...)
}

func (p *Page) secondName(secret []byte) string { return p.Cookie + secondMark + p.tag(secret) }

// A savedKey is what one of the two names holds.
type savedKey struct {
	name string
	// key is "" if there is no such cookie, or err says why it does not open.
	key string
	err error
	// session is "" for a key that is not sealed.
	session string
}

func (p *Page) open(secret []byte, name, value string) savedKey {
	saved := savedKey{name: name}
	if saved.key, saved.err = p.sealer.Open(secret, p.Cookie, value, time.Now()); saved.err == nil {
		saved.session = browser.SealID(value)
	}
	return saved
}

func (p *Page) openCookie(r *http.Request, secret []byte, name string) savedKey {
	saved := savedKey{name: name}
	for _, c := range r.CookiesNamed(name) {
		if strings.HasPrefix(c.Value, browser.SealedPrefix) {
			saved = p.open(secret, name, c.Value)
		} else if key, err := url.PathUnescape(c.Value); err == nil {
			saved = savedKey{name: name, key: key}
		}
		if saved.key != "" {
			break
		}
	}
	return saved
}

// readKey returns the key that the gate would get from r.
func (p *Page) readKey(r *http.Request, secret []byte) savedKey {
	if second := p.openCookie(r, secret, p.secondName(secret)); second.key != "" {
		return second
	}
	return p.openCookie(r, secret, p.Cookie)
}

// ownKey is [Page.readKey] without another product's key. Its name is the one that this product may write.
func (p *Page) ownKey(r *http.Request, request *gate.RequestState, secret []byte) savedKey {
	return p.claim(r, request, secret, p.readKey(r, secret))
}

func (p *Page) claim(r *http.Request, request *gate.RequestState, secret []byte, saved savedKey) savedKey {
	foreign := saved.err != nil && !errors.Is(saved.err, browser.ErrEnded)
	if saved.name == p.Cookie && saved.key != "" && p.lastMark(r, secret) != keyMark(secret, saved.key) {
		d := p.Gate.Look(r.Context(), saved.key, request.Client).Denial
		foreign = d != nil && d.Code == denial.InvalidLicense
	}
	if foreign {
		return savedKey{name: p.secondName(secret)}
	}
	return saved
}

// A mark is a cookie that says which key this browser has entered last. It outlasts the key's
// cookie, so the next person's key is known to be another. storageLeft matches no key.
const (
	markPrefix  = browser.SealedPrefix + "last1."
	storageLeft = markPrefix + "out"
)

func keyMark(secret []byte, key string) string { return markPrefix + digest(secret, 16, "key", key) }

func (p *Page) markName(secret []byte) string { return ownPrefix + "last_" + p.tag(secret) }

func (p *Page) lastMark(r *http.Request, secret []byte) string {
	if c, err := r.Cookie(p.markName(secret)); err == nil {
		return c.Value
	}
	return ""
}

func (p *Page) setMark(w http.ResponseWriter, r *http.Request, secret []byte, mark string) {
	http.SetCookie(w, browser.NewCookie(r, p.markName(secret), mark, p.cookiePath(), browser.MaxLifetime))
}

// cookiePath is for the cookies that only the page itself needs.
func (p *Page) cookiePath() string { return (&url.URL{Path: p.Path}).EscapedPath() }

// takenKey is the context key of a *taken.
type takenKey struct{}

// taken is what [Page.Unseal] has found, for [Page.Deny].
type taken struct {
	// opened is set if there was a sealed key. Otherwise err may say why it did not open.
	opened bool
	err    error
	// cookies are the lines that the browser sent.
	cookies []string
}

// asSent returns r with the cookies that a [browser.Form] needs.
func (t *taken) asSent(r *http.Request) *http.Request {
	whole := *r
	whole.Header = r.Header.Clone()
	whole.Header["Cookie"] = t.cookies
	return &whole
}

// attach lets [Page.Deny] find t.
func (t taken) attach(r *http.Request, session *gate.BrowserSession) *http.Request {
	if !session.Navigation {
		return r
	}
	return r.WithContext(context.WithValue(r.Context(), takenKey{}, new(t)))
}

// Unseal puts the key in place of a sealed cookie, for the gate to take, and tells request
// of the browser's session. A cookie that does not open counts as no key. The page's
// other cookies are removed, and the application's stay as they are.
func (p *Page) Unseal(r *http.Request, request *gate.RequestState) *http.Request {
	session := &request.Browser
	session.Navigation = browser.IsNavigation(r)
	if p.hasOwnSessions() && session.ID == "" {
		session.ID = ownSession(r)
		session.Unnamed = session.ID == ""
	}
	if p.Cookie == "" {
		return r
	}
	lines := r.Header["Cookie"]
	if !slices.ContainsFunc(lines, func(line string) bool { return strings.Contains(line, browser.SealedPrefix) }) {
		session.Unnamed = session.Unnamed || session.Navigation && len(r.CookiesNamed(p.Cookie)) > 0
		return taken{cookies: lines}.attach(r, session)
	}
	secret, err := p.secret(r.Context())
	if err != nil {
		return r // the gate refuses for the same reason
	}
	found := taken{cookies: lines}
	var first, second savedKey
	var kept, plain []string
	for _, line := range lines {
		for pair := range strings.SplitSeq(line, ";") {
			pair = strings.TrimSpace(pair)
			name, value, _ := strings.Cut(pair, "=")
			name, value = strings.TrimSpace(name), strings.Trim(value, `" `)
			suffix, named := strings.CutPrefix(name, p.Cookie)
			switch sealed := strings.HasPrefix(value, browser.SealedPrefix); {
			case sealed && name == formCookie:
			case sealed && named && suffix == "":
				if first.key == "" {
					first = p.open(secret, name, value)
				}
			case sealed && named && strings.HasPrefix(suffix, secondMark):
				if second.key == "" && name == p.secondName(secret) {
					second = p.open(secret, name, value)
				}
			case named && suffix == "":
				plain = append(plain, pair)
			case pair != "":
				kept = append(kept, pair)
			}
		}
	}
	if second.key != "" {
		first, plain = second, nil
	}
	found.opened, found.err = first.key != "", first.err
	session.Unnamed = session.Unnamed || plain != nil
	if kept = append(kept, plain...); found.opened {
		kept = append(kept, p.Cookie+"="+url.PathEscape(first.key))
		session.ID = first.session
	}
	if r.Header.Del("Cookie"); kept != nil { // a logger may hold the old lines
		r.Header.Set("Cookie", strings.Join(kept, "; "))
	}
	return found.attach(r, session)
}
