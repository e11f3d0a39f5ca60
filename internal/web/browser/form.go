package browser

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

const (
	// TokenParameter is in the query of a form's action.
	TokenParameter = "form"
	// MaxLifetime is the longest that browsers keep a cookie.
	MaxLifetime = 400 * 24 * time.Hour

	defaultLimit = 64 << 10
	// seedPrefix begins a form cookie's value. Random text follows.
	seedPrefix = SealedPrefix + "form1."
)

// Errors from [Form.Read] match one of these.
var (
	ErrCrossSite = errors.New("the form was sent from another site, so nothing was changed")
	ErrBadForm   = errors.New("the form is damaged")
)

var origins http.CrossOriginProtection

// A Form is the forms of one page, which no other site can post.
//
// Over HTTPS a browser says where a post comes from. Over plain HTTP it only sends Origin,
// which a referrer policy can blank, and which a proxy's Host may not match. There, the form's
// action has a token that follows from a cookie, and another site can read neither.
type Form struct {
	// Cookie and CookiePath are that cookie's.
	Cookie, CookiePath string
	// Sessions name the cookies that the token also follows from. Once a browser has one,
	// it does not help a neighboring host to plant a Cookie of its own.
	Sessions []string
	// Limit is the most bytes of a post. Zero means 64 KiB.
	Limit int64
}

// Action returns the address for forms that post to path, in the answer to r. It gives the
// browser its cookie if need be, but not if posted says that r is itself a post of these forms:
// one from another site comes without the cookie, and must not replace it.
func (f Form) Action(w http.ResponseWriter, r *http.Request, path string, posted bool) string {
	if IsHTTPS(r) || r.Header.Get("Sec-Fetch-Site") != "" {
		return path
	}
	seeds := f.seeds(r)
	if seeds == nil && posted {
		return path
	}
	if seeds == nil {
		seeds = []string{seedPrefix + rand.Text()}
		http.SetCookie(w, NewCookie(r, f.Cookie, seeds[0], f.CookiePath, MaxLifetime))
	}
	return path + "?" + TokenParameter + "=" + f.token(seeds[0], r, w.Header())
}

func (f Form) seeds(r *http.Request) (seeds []string) {
	for _, c := range r.CookiesNamed(f.Cookie) {
		if strings.HasPrefix(c.Value, seedPrefix) {
			seeds = append(seeds, c.Value)
		}
	}
	return seeds
}

// token is for the cookies that the browser has once it has taken those of answer, which may be nil.
func (f Form) token(seed string, r *http.Request, answer http.Header) string {
	for _, name := range f.Sessions {
		sessions := r.CookiesNamed(name)
		for _, line := range answer["Set-Cookie"] {
			if c, err := http.ParseSetCookie(line); err == nil && c.Name == name {
				sessions = []*http.Cookie{c}
			}
		}
		for _, c := range sessions {
			if c.Value != "" {
				seed += ";" + c.Value
			}
		}
	}
	sum := sha256.Sum256([]byte(seed))
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// Read fills r.PostForm, and r.MultipartForm for an upload, which stays in memory. It refuses
// a post from a page of another origin. sent is r's URL before any rewrite.
func (f Form) Read(w http.ResponseWriter, r *http.Request, sent *url.URL) error {
	if !f.isOwn(r, sent) {
		return ErrCrossSite
	}
	limit := cmp.Or(f.Limit, defaultLimit)
	r.Body = http.MaxBytesReader(w, r.Body, limit)
	err := r.ParseForm()
	if err == nil {
		err = r.ParseMultipartForm(limit)
	}
	if err != nil && !errors.Is(err, http.ErrNotMultipart) { // err may quote a key
		return fmt.Errorf("%w or larger than %s", ErrBadForm, humanize.IBytes(uint64(max(limit, 0))))
	}
	return nil
}

func (f Form) isOwn(r *http.Request, sent *url.URL) bool {
	if origins.Check(r) == nil {
		return true
	}
	if r.Header.Get("Sec-Fetch-Site") != "" {
		return false
	}
	// A page cannot make a browser send this header to another site.
	host, _, _ := strings.Cut(r.Header.Get("X-Forwarded-Host"), ",")
	if origin, err := url.Parse(r.Header.Get("Origin")); err == nil && host != "" && origin.Host == host {
		return true
	}
	seeds := f.seeds(r)
	return seeds != nil && subtle.ConstantTimeCompare([]byte(sent.Query().Get(TokenParameter)), []byte(f.token(seeds[0], r, nil))) == 1
}
