package keypage

import (
	"crypto/sha256"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

const (
	noticeEvery = 24 * time.Hour
	// The notice's cookie says that the browser has seen it, or only that the browser keeps cookies.
	noticeSeen, noticeDue = browser.SealedPrefix + "notice1.seen", browser.SealedPrefix + "notice1.due"
	maxNoticed            = 4096
)

// noticed has when each client was shown the notice. It lets through one that keeps no cookie.
type noticed struct {
	mu sync.Mutex
	at map[[sha256.Size]byte]time.Time
}

// add reports whether the client is new today.
func (n *noticed) add(client string, now time.Time) bool {
	id := sha256.Sum256([]byte(client))
	n.mu.Lock()
	defer n.mu.Unlock()
	if now.Sub(n.at[id]) < noticeEvery {
		return false
	}
	if n.at == nil || len(n.at) >= maxNoticed {
		n.at = map[[sha256.Size]byte]time.Time{}
	}
	n.at[id] = now
	return true
}

// opensPage reports whether a person is about to look at the answer to r, in a tab of its own.
func opensPage(r *http.Request) bool {
	h := r.Header
	switch use := h.Get("Sec-Fetch-Dest"); {
	case r.Method != http.MethodGet || !browser.IsNavigation(r) || h["Sec-Purpose"] != nil || h["Purpose"] != nil:
		return false
	case h["Sec-Fetch-Mode"] != nil:
		return use == "" || use == "document"
	case h["Upgrade-Insecure-Requests"] != nil || strings.Contains(h.Get("Accept"), "application/xml"):
		return true
	}
	// Over plain HTTP, a browser that sends neither is running a script which asks for HTML.
	return !strings.HasPrefix(r.UserAgent(), "Mozilla/") && h["Authorization"] == nil && h["Turbo-Frame"] == nil && h["Hx-Request"] == nil
}

// ShowNotice tells a person of the site license's end, once a day, and reports whether it did.
func (p *Page) ShowNotice(w http.ResponseWriter, r *http.Request, request *gate.RequestState, n gate.Notice) bool {
	if !opensPage(r) {
		return false
	}
	secret, err := p.secret(r.Context())
	if err != nil {
		return false
	}
	name := ownPrefix + "notice_" + p.tag(secret)
	if c, err := r.Cookie(name); err == nil && c.Value == noticeSeen {
		return false
	}
	if !p.noticed.add(strings.Join(append([]string{request.Client, r.UserAgent()}, r.Header["Cookie"]...), "\n"), time.Now()) {
		// This may be a colleague's browser, which the cookie will tell apart.
		http.SetCookie(w, browser.NewCookie(r, name, noticeDue, "/", noticeEvery))
		return false
	}
	http.SetCookie(w, browser.NewCookie(r, name, noticeSeen, "/", noticeEvery))
	v := siteView{Continue: p.sameSite(request.SentURL(r).RequestURI()), AdminPath: p.adminPath()}
	v.Title, v.Warning = noticeWords(n)
	v.Text = p.ask("to renew it")
	p.showSite(w, http.StatusOK, v)
	return true
}

func noticeWords(n gate.Notice) (title, text string) {
	title, text = "This application's license ends soon", "The license ends on "+plainDate(n.Expires)+"."
	if n.Expired {
		title, text = "This application's license has ended", "The license ended on "+plainDate(n.Expires)+"."
	}
	if n.GraceEnds.IsZero() {
		return title, text
	}
	return title, text + " Unless it is renewed, the application stops on " + plainDate(n.GraceEnds) + n.GraceEnds.UTC().Format(" at 15:04 UTC.")
}
